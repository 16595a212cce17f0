"""From an expression as the file has it to one for each level: names broadcast, and `sum`, `mix` and picks reduce."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from wormfit.errors import InputError, bad, choose_from, quote, require_known
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import MIX, PICK, SHARE, SUM_OVER, Axes
from wormfit.spec.strata import tables
from wormfit.spec.strata.levels import HIDDEN, SECOND, Stratum
from wormfit.spec.strata.tables import Table
from wormfit.wording import listed


class Hosts(NamedTuple):
    """Those of the population that a compartment is in."""

    population: str
    weights: Table  # how many are in each level
    are_counted: bool  # by its compartments; otherwise those are means for each of them


class Division(NamedTuple):
    """Parts that wormfit itself divides the hosts of each level into. Whatever adds up levels averages the parts."""

    weights: Table  # each part's share of its level
    of: str | None  # the stratum whose levels are divided; None where every host is in some part


def strata_in(table: Table) -> list[str]:
    return [dim for dim in table.dims if not dim.startswith(HIDDEN)]


def in_words(dims: Iterable[str]) -> str:
    return listed(dict.fromkeys(dim.removesuffix(SECOND) for dim in dims))


class Broadcaster:
    def __init__(
        self,
        strata: Mapping[str, Stratum],
        names: Mapping[str, Table],
        hosts: Mapping[str, Hosts],
        divisions: Mapping[str, Division],
    ) -> None:
        self.strata, self.names, self.hosts, self.divisions = strata, dict(names), hosts, divisions
        self._known: dict[tuple[int, bool], tuple[Node, Table]] = {}
        self._where = ""

    def __call__(self, node: Node, where: str) -> Table:
        self._where = where
        return self._table(node, False)

    def scalar(self, node: Node, where: str) -> Node:
        table = self(node, where)
        if dims := strata_in(table):
            remedy = "Add it up with sum(), or pick one level, as in x[level]."
            raise bad(where, f"it varies by {in_words(dims)}, expected one value.", remedy)
        return self.averaged(table).at({})

    def averaged(self, table: Table, over: Sequence[str] | None = None) -> Table:
        """Without the parts of the levels of those strata, or of any."""
        for dim, division in self.divisions.items():
            if dim in table.dims and (over is None or division.of is None or division.of in over):
                table = tables.applied("*", table, division.weights).summed([dim])
        return table

    def _table(self, node: Node, is_summed: bool) -> Table:
        """Where it `is_summed`, a range of ages keeps its bands."""
        if not isinstance(node, tuple):
            return self.names[node] if isinstance(node, str) and node in self.names else Table.single(node)
        if (id(node), is_summed) not in self._known:
            self._known[id(node), is_summed] = node, self._call(node, is_summed)
        return self._known[id(node), is_summed][1]

    def _call(self, node: Any, is_summed: bool) -> Table:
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
        return tables.applied(node[0], *operands)

    def _sum(self, table: Table, axes: Axes) -> Table:
        over = [name for name, _ in axes.items] or strata_in(table)
        for name in (name for name, _ in axes.items):
            require_known(self._where, "stratum", name, self.strata)
            if name not in table.dims:
                remedy = "Take the sum away; or, to count each level, multiply by their number."
                raise bad(self._where, f"it adds up over {name} something that does not vary by {name}.", remedy)
            if name + SECOND in table.dims:
                remedy = "For the sum of each row write mix(C, 1). For that of every entry write sum(C)."
                raise bad(
                    self._where, f"a matrix has {name} twice, so its sum over {name} could mean two things.", remedy
                )
        table = self.averaged(table, over).summed(over)
        if cut := [x for x in strata_in(table) if table.dims[x] != self.strata[x.removesuffix(SECOND)].levels]:
            remedy = f"Add `{cut[0]}` to the strata of that sum, or pick the ages outside it."
            raise bad(self._where, f"a sum picks a range of {cut[0]}, and does not add it up.", remedy)
        return table

    def _mix(self, matrix: Table, values: Table) -> Table:
        if columns := [dim for dim in matrix.dims if dim.endswith(SECOND)]:
            over = [dim.removesuffix(SECOND) for dim in columns]
        else:
            over = columns = [dim for dim in strata_in(matrix) if dim in values.dims]
            if len(over) != 1 or len(strata_in(matrix)) < 2:
                remedy = 'Give it a parameter with by = ["age", "age"] first; or write sum(a * b, STRATUM).'
                raise bad(self._where, "mix(C, x) needs a matrix C, with a column for each level of x.", remedy)
        if any(dim.endswith(SECOND) for dim in values.dims):
            raise bad(self._where, "the x of mix(C, x) is a matrix.", "Put the matrix first, and multiply there.")
        values = self.averaged(values, over).renamed(dict(zip(over, columns, strict=True)))
        inner = {dim: matrix.dims[dim] for dim in columns}
        return tables.applied("dot", matrix.as_vectors(inner), values.as_vectors(inner))

    def _share(self, axes: Axes) -> Table:
        ((name, _),) = axes.items
        require_known(self._where, "stratum", name, self.strata)
        if not (stratum := self.strata[name]).shares:
            key = "mortality" if stratum.is_age else "shares"
            remedy = f"Give strata.{name} its `{key}`. Where hosts are counted, write N / sum(N) of their number N."
            raise bad(self._where, f"share({name}) is not known.", remedy)
        return Table.of({name: stratum.levels}, lambda at: stratum.shares[stratum.place[at[name]]])

    def _pick(self, node: Node, axes: Axes, is_summed: bool) -> Table:
        table, ranges = self._table(node, is_summed), dict[str, tuple[str, ...]]()
        for name, label in axes.items:
            dim = self._dim_of(table, name, label, ranges)
            levels = self.strata[dim.removesuffix(SECOND)].named(label, self._where)
            if not set(levels) <= set(table.dims[dim]):
                raise bad(self._where, f"{quote(label)} is outside the ages that are picked already.", "Pick once.")
            if len(levels) > 1:
                ranges[dim] = levels
            else:
                table = self.averaged(table, [dim]).picked(dim, levels[0])
        alone = {dim: dim[:-1] for dim in table.dims if dim.endswith(SECOND) and dim[:-1] not in table.dims}
        table, ranges = table.renamed(alone), {alone.get(dim, dim): levels for dim, levels in ranges.items()}
        for dim, levels in ranges.items():
            table = table.within(dim, levels) if is_summed else self._joined(node, table, dim, levels)
        return table

    def _dim_of(self, table: Table, name: str, label: str, taken: Mapping[str, Any]) -> str:
        dims = [dim for dim in strata_in(table) if dim not in taken]
        if name:
            require_known(self._where, "stratum", name, self.strata)
        own = [dim for dim in dims if dim.removesuffix(SECOND) == name or not name]
        if not own:
            problem = f"it picks {quote(label)} of something that does not vary by {name or 'level'}."
            raise bad(self._where, problem, "Take the pick away.")
        fitting = [dim for dim in own if self.strata[dim.removesuffix(SECOND)].found(label)]
        if len({dim.removesuffix(SECOND) for dim in fitting}) > 1:
            remedy = f"Write {' or '.join(f'x[{dim} = {label!r}]' for dim in fitting if not dim.endswith(SECOND))}."
            raise bad(self._where, f"{quote(label)} is a level of {in_words(fitting)}.", remedy)
        if not fitting and len(own) > 1:
            known = dict.fromkeys(level for dim in own for level in table.dims[dim])
            raise bad(self._where, f"unknown level {quote(label)}.", choose_from(label, known))
        return min(fitting or own, key=len)

    def _joined(self, node: Node, table: Table, dim: str, levels: Sequence[str]) -> Table:
        """One value for several bands: counts are added up, and anything for each host is averaged over them."""
        table, degree = self.averaged(table, [dim]).within(dim, levels), self.degree(node, dim)
        if degree == 1:
            return table.summed([dim])
        first = table.picked(dim, levels[0])
        if all(first.nodes == table.picked(dim, level).nodes for level in levels[1:]):
            return first
        if degree != 0 or (hosts := self.hosts_of(node, [dim])) is None:
            raise self.two_meanings(f'x[{dim} = "AGES"]', dim)
        weights = hosts.summed([x for x in hosts.dims if x not in table.dims]).within(dim, levels)
        return tables.applied("/", tables.applied("*", table, weights).summed([dim]), weights.summed([dim]))

    def two_meanings(self, spelt: str, dims: str) -> InputError:
        remedy = f"For the total write sum({spelt}). For a mean with weights w write sum(w * x) / sum(w)."
        return bad(self._where, f"it has a value for each level of {dims}, which could be added or averaged.", remedy)

    def hosts_of(self, node: Node, dims: Iterable[str]) -> Table | None:
        """Those of the one population that the expression reads, and that has these strata."""
        read = {hosts.population: hosts.weights for x in algebra.names(node) if (hosts := self.hosts.get(x))}
        fitting = [weights for weights in read.values() if set(dims) <= weights.dims.keys()]
        return fitting[0] if len(fitting) == 1 else None

    def degree(self, node: Any, dim: str) -> float | None:
        """The power of a level's size that its value grows with: 1 for a count, 0 for a share, and None if no power."""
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
