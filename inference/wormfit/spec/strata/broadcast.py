"""Turn an expression as the file has it into one expression for each level.

A name that varies by level stands for a table of entries, and arithmetic broadcasts over those. The operations sum(),
mix() and x[level] remove strata, and share() adds one.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from wormfit.errors import InputError, bad, choose_from, quote, require_known
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import MIX, PICK, SHARE, SUM_OVER, Axes
from wormfit.spec.strata import tables
from wormfit.spec.strata.levels import HIDDEN, SECOND, Stratum
from wormfit.spec.strata.tables import LevelTable
from wormfit.wording import listed


class Hosts(NamedTuple):
    """The hosts of the population that a compartment belongs to."""

    population: str
    weights: LevelTable  # the number or share of hosts in each level
    are_counted: bool  # whether the compartments count the hosts, rather than being means per host


class Division(NamedTuple):
    """A hidden stratum: parts that wormfit divides the hosts of each level into.

    A sum over levels averages the parts.
    """

    weights: LevelTable  # each part's share of its level
    of: str | None  # the stratum whose levels are divided; None where every host is in some part


def strata_in(table: LevelTable) -> list[str]:
    """Return the strata that a table varies by, apart from hidden ones."""
    return [dim for dim in table.dims if not dim.startswith(HIDDEN)]


def in_words(dims: Iterable[str]) -> str:
    """List the names of strata for a message, each once."""
    return listed(dict.fromkeys(dim.removesuffix(SECOND) for dim in dims))


class Broadcaster:
    """A function from an expression to its table by level.

    `names` has the table of each name that varies by level, and `hosts` has the hosts of each compartment's population.
    """

    def __init__(
        self,
        strata: Mapping[str, Stratum],
        names: Mapping[str, LevelTable],
        hosts: Mapping[str, Hosts],
        divisions: Mapping[str, Division],
    ) -> None:
        self.strata, self.names, self.hosts, self.divisions = strata, dict(names), hosts, divisions
        self._cache: dict[tuple[int, bool], tuple[Node, LevelTable]] = {}
        self._where = ""

    def __call__(self, node: Node, where: str) -> LevelTable:
        """Return an expression's table. `where` is the place that errors name."""
        self._where = where
        return self._table(node, False)

    def scalar(self, node: Node, where: str) -> Node:
        """Return an expression that must not vary by level, averaged over any hidden parts."""
        table = self(node, where)
        if dims := strata_in(table):
            remedy = "Add it up with sum(), or pick one level, as in x[level]."
            raise bad(where, f"it varies by {in_words(dims)}, expected one value.", remedy)
        return self.average_parts(table).at({})

    def average_parts(self, table: LevelTable, over: Sequence[str] | None = None) -> LevelTable:
        """Average a table over the divisions of the strata in `over`, or over all divisions."""
        for dim, division in self.divisions.items():
            if dim in table.dims and (over is None or division.of is None or division.of in over):
                table = tables.apply_by_level("*", table, division.weights).sum_over([dim])
        return table

    def _table(self, node: Node, is_summed: bool) -> LevelTable:
        """Return a node's table. Within a sum (`is_summed`), a picked range of ages keeps its separate bands."""
        if not isinstance(node, tuple):
            return self.names[node] if isinstance(node, str) and node in self.names else LevelTable.single(node)
        if (id(node), is_summed) not in self._cache:
            self._cache[id(node), is_summed] = node, self._broadcast_call(node, is_summed)
        return self._cache[id(node), is_summed][1]

    def _broadcast_call(self, node: Any, is_summed: bool) -> LevelTable:
        if node[0] == SUM_OVER:
            return self._sum(self._table(node[1], True), node[2])
        if node[0] == MIX:
            return self._mix(self._table(node[1], False), self._table(node[2], False))
        if node[0] == SHARE:
            return self._share(node[1])
        if node[0] == PICK:
            return self._pick(node[1], node[2], is_summed)
        operands = [self._table(operand, is_summed) for operand in node[1:]]
        for dim in {dim for table in operands for dim in table.dims}:
            if len({table.dims[dim] for table in operands if dim in table.dims}) > 1:
                remedy = (
                    f'For those ages alone, write sum((a * b)[{dim} = "AGES"]). For every age against their total, '
                    f'write sum(a) * sum(b[{dim} = "AGES"]).'
                )
                raise bad(self._where, f"a sum holds different ranges of {dim}, which could mean two things.", remedy)
        return tables.apply_by_level(node[0], *operands)

    def _sum(self, table: LevelTable, axes: Axes) -> LevelTable:
        """Add a table up over the strata that are named, or over all of them if none is."""
        over = [name for name, _ in axes.items] or strata_in(table)
        for name in (name for name, _ in axes.items):
            require_known(self._where, "stratum", name, self.strata)
            if name not in table.dims:
                remedy = "Remove the sum. To count the value once for each level, multiply it by the number of levels."
                raise bad(self._where, f"it adds up over {name} something that does not vary by {name}.", remedy)
            if name + SECOND in table.dims:
                remedy = "For the sum of each row write mix(C, 1). For that of every entry write sum(C)."
                raise bad(
                    self._where, f"a matrix has {name} twice, so its sum over {name} could mean two things.", remedy
                )
        table = self.average_parts(table, over).sum_over(over)
        if cut := [x for x in strata_in(table) if table.dims[x] != self.strata[x.removesuffix(SECOND)].levels]:
            remedy = f"Add `{cut[0]}` to the strata of that sum, or pick the ages outside it."
            raise bad(self._where, f"a sum picks a range of {cut[0]}, and does not add it up.", remedy)
        return table

    def _mix(self, matrix: LevelTable, values: LevelTable) -> LevelTable:
        """Return mix(C, x): the product of a matrix and a vector by level."""
        if columns := [dim for dim in matrix.dims if dim.endswith(SECOND)]:
            over = [dim.removesuffix(SECOND) for dim in columns]
        else:
            over = columns = [dim for dim in strata_in(matrix) if dim in values.dims]
            if len(over) != 1 or len(strata_in(matrix)) < 2:
                remedy = 'Give it a parameter with by = ["age", "age"] first; or write sum(a * b, STRATUM).'
                raise bad(self._where, "mix(C, x) needs a matrix C, with a column for each level of x.", remedy)
        if any(dim.endswith(SECOND) for dim in values.dims):
            raise bad(self._where, "the x of mix(C, x) is a matrix.", "Put the matrix first, and multiply there.")
        values = self.average_parts(values, over).rename_strata(dict(zip(over, columns, strict=True)))
        inner = {dim: matrix.dims[dim] for dim in columns}
        return tables.apply_by_level("dot", matrix.as_vectors(inner), values.as_vectors(inner))

    def _share(self, axes: Axes) -> LevelTable:
        """Return share(stratum): each level's share of the hosts."""
        ((name, _),) = axes.items
        require_known(self._where, "stratum", name, self.strata)
        if not (stratum := self.strata[name]).shares:
            key = "mortality" if stratum.is_age else "shares"
            remedy = f"Give strata.{name} its `{key}`. Where hosts are counted, write N / sum(N) of their number N."
            raise bad(self._where, f"share({name}) is not known.", remedy)
        return LevelTable.of({name: stratum.levels}, lambda at: stratum.shares[stratum.place[at[name]]])

    def _pick(self, node: Node, axes: Axes, is_summed: bool) -> LevelTable:
        """Return a node at the levels, or ranges of ages, that are picked in square brackets."""
        table = self._table(node, is_summed)
        ranges: dict[str, tuple[str, ...]] = {}
        for name, label in axes.items:
            dim = self._dim_of(table, name, label, ranges)
            levels = self.strata[dim.removesuffix(SECOND)].require_levels(label, self._where)
            if not set(levels) <= set(table.dims[dim]):
                raise bad(self._where, f"{quote(label)} is outside the ages that are already selected.", "Pick once.")
            if len(levels) > 1:
                ranges[dim] = levels
            else:
                table = self.average_parts(table, [dim]).pick(dim, levels[0])
        # Once a row of a matrix is picked, its columns are an ordinary stratum.
        lone_columns = {dim: dim[:-1] for dim in table.dims if dim.endswith(SECOND) and dim[:-1] not in table.dims}
        table, ranges = (
            table.rename_strata(lone_columns),
            {lone_columns.get(dim, dim): levels for dim, levels in ranges.items()},
        )
        for dim, levels in ranges.items():
            table = table.within(dim, levels) if is_summed else self._pool_bands(node, table, dim, levels)
        return table

    def _dim_of(self, table: LevelTable, name: str, label: str, taken: Container[str]) -> str:
        """Return the axis that a picked label refers to.

        `name` is its stratum if the file gives that, or else empty.
        """
        dims = [dim for dim in strata_in(table) if dim not in taken]
        if name:
            require_known(self._where, "stratum", name, self.strata)
        candidates = [dim for dim in dims if dim.removesuffix(SECOND) == name or not name]
        if not candidates:
            problem = f"it selects {quote(label)} from a value that does not vary by {name or 'level'}."
            raise bad(self._where, problem, "Remove the selection in square brackets.")
        fitting = [dim for dim in candidates if self.strata[dim.removesuffix(SECOND)].matching_levels(label)]
        if len({dim.removesuffix(SECOND) for dim in fitting}) > 1:
            remedy = f"Write {' or '.join(f'x[{dim} = {label!r}]' for dim in fitting if not dim.endswith(SECOND))}."
            raise bad(self._where, f"{quote(label)} is a level of {in_words(fitting)}.", remedy)
        if not fitting and len(candidates) > 1:
            known = dict.fromkeys(level for dim in candidates for level in table.dims[dim])
            raise bad(self._where, f"unknown level {quote(label)}.", choose_from(label, known))
        return min(fitting or candidates, key=len)

    def _pool_bands(self, node: Node, table: LevelTable, dim: str, levels: Sequence[str]) -> LevelTable:
        """Return one value for several bands: counts are added up, and anything per host is averaged over the hosts."""
        table, degree = self.average_parts(table, [dim]).within(dim, levels), self.degree(node, dim)
        if degree == 1:
            return table.sum_over([dim])
        first = table.pick(dim, levels[0])
        if all(first.nodes == table.pick(dim, level).nodes for level in levels[1:]):
            return first
        hosts = self.hosts_of(node, [dim])
        if degree != 0 or hosts is None:
            raise self.two_meanings(f'x[{dim} = "AGES"]', dim)
        weights = hosts.sum_over([other for other in hosts.dims if other not in table.dims]).within(dim, levels)
        return tables.apply_by_level(
            "/", tables.apply_by_level("*", table, weights).sum_over([dim]), weights.sum_over([dim])
        )

    def two_meanings(self, spelling: str, dims: str) -> InputError:
        """Return the error for values by level that could be either added up or averaged."""
        remedy = f"For the total write sum({spelling}). For a mean with weights w write sum(w * x) / sum(w)."
        return bad(self._where, f"it has a value for each level of {dims}, which could be added or averaged.", remedy)

    def hosts_of(self, node: Node, dims: Iterable[str]) -> LevelTable | None:
        """Return the hosts by level of the one population with these strata that an expression reads, if any."""
        populations = {
            hosts.population: hosts.weights for name in algebra.names(node) if (hosts := self.hosts.get(name))
        }
        fitting = [weights for weights in populations.values() if set(dims) <= weights.dims.keys()]
        return fitting[0] if len(fitting) == 1 else None

    def degree(self, node: Any, dim: str) -> float | None:
        """Return the power of a level's size that an expression grows with: 1 for a count, 0 for a share, or None."""
        if dim not in self._table(node, False).dims:
            return 0
        if isinstance(node, str):
            return 1 if node in self.hosts and self.hosts[node].are_counted else 0
        if node[0] in (SHARE, MIX):
            return 1 if node[0] == SHARE else self.degree(node[1], dim)
        if node[0] in (SUM_OVER, PICK):
            return self.degree(node[1], dim)
        degrees: list[Any] = [self.degree(operand, dim) for operand in node[1:]]
        if None in degrees:
            return None
        if node[0] in ("*", "/"):
            return float(degrees[0] + degrees[1] if node[0] == "*" else degrees[0] - degrees[1])
        if node[0] == "**" and isinstance(node[2], float):
            return float(degrees[0] * node[2])
        keeps_degree = node[0] in ("+", "-", "neg", "abs", "min", "max", "sum", "vector")
        return degrees[0] if len(set(degrees)) == 1 and (keeps_degree or degrees[0] == 0) else None
