"""Read costs. An event's cost is an expression, in which `hosts` is the number of hosts that a round is aimed at."""

import json
from typing import Any

from wormfit.errors import bad, require_known
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import PICK, SUM_OVER, Axes
from wormfit.spec.rules.scope import Scope
from wormfit.spec.strata.broadcast import strata_in
from wormfit.spec.strata.levels import Levels
from wormfit.spec.strata.tables import LevelTable

_HOSTS = "#hosts"  # followed, in the cost of one level, by that level as JSON


def read_price(text: float | str, where: str) -> float:
    """Return a cost that is a plain number, and refuse a negative one."""
    cost = expression.number(text, where)
    if cost < 0:
        raise bad(where, f"got {cost:g}, expected a cost of 0 or more.", "Correct it.")
    return cost


def read_event_cost(scope: Scope, text: float | str, key: str) -> Node:
    """Return the cost of one round. A model that has its own name `hosts` keeps its meaning."""
    where = scope.at(key)
    node = algebra.substitute(expression.parse(text, where), {} if "hosts" in scope.known else {"hosts": _HOSTS})
    for used in sorted(algebra.names(node) - {_HOSTS}):
        require_known(where, "name", used, [*scope.known, "hosts"])
    node = scope.in_rates.scalar(_summed_over_levels(scope, scope.expand(node, key), where), where)
    at_listed_values, host_counts = scope.with_listed_values(node), hosts_in(node)
    if algebra.names(at_listed_values) <= host_counts.keys():
        read_price(float(algebra.evaluate(at_listed_values, dict.fromkeys(host_counts, 1.0))), where)
    return node


def hosts_in(cost: Node) -> dict[str, Levels]:
    """Return the names in a cost that stand for a number of hosts, each with the levels that it counts."""
    names = (name for name in sorted(algebra.names(cost)) if name.startswith(_HOSTS))
    return {name: tuple(json.loads(name.removeprefix(_HOSTS) or "{}").items()) for name in names}


def _summed_over_levels(scope: Scope, node: Any, where: str) -> Node:
    """Charge each level for its own hosts, wherever `hosts` is multiplied by something that varies by level."""
    if not isinstance(node, tuple) or _HOSTS not in algebra.names(node):
        return node
    if node[0] in (SUM_OVER, PICK):
        return node[0], _with_hosts_by_level(scope, node[1], where), node[2]
    if node[0] in ("*", "/") and _is_factor(node) and strata_in(scope.in_rates(node, where)):
        return SUM_OVER, _with_hosts_by_level(scope, node, where), Axes()
    return algebra.with_operands(node, (_summed_over_levels(scope, operand, where) for operand in node[1:]))


def _is_factor(node: Node) -> bool:
    """Return whether a node is proportional to the number of hosts."""
    per_host = algebra.per_capita(node, _HOSTS)
    return per_host is not None and _HOSTS not in algebra.names(per_host)


def _with_hosts_by_level(scope: Scope, node: Node, where: str) -> Node:
    """Replace `hosts` in a node by the hosts of each level, for the strata that the node varies by."""
    table = scope.in_rates(node, where)
    dims = {dim: table.dims[dim] for dim in strata_in(table)}
    if not dims:
        return node
    name = f"#hosts by {json.dumps(dims)}"
    scope.in_rates.names[name] = LevelTable.of(dims, lambda levels: _HOSTS + json.dumps(dict(levels)))
    return algebra.substitute(node, {_HOSTS: name})
