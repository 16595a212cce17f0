"""Derivatives of expression trees. Each is taken as its names increase, which settles the corners of min, max and abs
at an empty compartment."""

from collections.abc import Callable, Mapping
from typing import Any

from wormfit.spec.expressions import algebra, clumping
from wormfit.spec.expressions.algebra import Node, Vector, make, total

Slope = Callable[[Node], Node]


def derivative(node: Node, name: str) -> Node:
    return directional({name: 1.0})(node)


def directional(direction: Mapping[str, Node]) -> Slope:
    """The derivative when each of these names changes at the rate that is given for it."""

    def of_call(node: Any, slope: Slope) -> Node:
        if isinstance(node, Vector):
            return algebra.vector(map(slope, node[1:]))
        if node[0] in clumping.FORMULAS:
            return slope(algebra.spelt_out(node))
        if node[0] == "sum":
            return total(slope(node[1][index]) for index in moved(node[1]))
        if node[0] == "dot":
            return make("+", of_dot(node[1], node[2], slope), of_dot(node[2], node[1], slope))
        return _of_plain(node, slope)

    def moved(terms: Vector) -> list[int]:
        return sorted({index for name in direction.keys() & terms.places.keys() for index in terms.places[name]})

    def of_dot(still: Vector, moving: Vector, slope: Slope) -> Node:
        if len(direction) > 1:
            return 0.0 if not moving.names else make("dot", still, slope(moving))
        return total(make("*", still[index], slope(moving[index])) for index in moved(moving))

    return algebra.once_each(lambda leaf: direction.get(leaf, 0.0) if isinstance(leaf, str) else 0.0, of_call)


def _of_plain(node: tuple[Any, ...], slope: Slope) -> Node:
    operation, a, b = node[0], node[1], node[-1]
    da = slope(a)
    db = slope(b) if len(node) == 3 else 0.0
    if operation == "step" or da == db == 0.0:
        return 0.0
    match operation:
        case "+" | "-":
            return make(operation, da, db)
        case "*":
            return make("+", make("*", da, b), make("*", a, db))
        case "/":
            return make("/", make("-", da, make("*", node, db)), b)
        case "**":
            by_base = make("*", make("*", b, make("**", a, make("-", b, 1.0))), da)
            return make("+", by_base, make("*", make("*", node, make("log", a)), db))
        case "nb_pairing":
            return "nb_pairing slope", a, b, da, db
        case "when":
            return make("when", a, db)
        case "mod":
            return make("-", da, make("*", make("/", make("-", a, node), b), db))
        case "abs":
            return _at_corner("max", a, make("neg", a), da, make("neg", da))
        case "min" | "max":
            return _at_corner(operation, a, b, da, db)
    outer: dict[str, Node] = {
        "neg": -1.0,
        "exp": node,
        "expm1": make("exp", a),
        "log": make("/", 1.0, a),
        "log1p": make("/", 1.0, make("+", 1.0, a)),
        "sqrt": make("/", 0.5, node),
        "tanh": make("-", 1.0, make("*", node, node)),
        "sin": make("cos", a),
        "cos": make("neg", make("sin", a)),
    }
    return make("*", outer[operation], da)


def _at_corner(operation: str, a: Node, b: Node, da: Node, db: Node) -> Node:
    lead = make("-", a, b) if operation == "max" else make("-", b, a)
    first, second = make("step", lead), make("step", make("neg", lead))
    tie = make("*", first, second)
    parts = [(make("-", first, tie), da), (make("-", second, tie), db), (tie, make(operation, da, db))]
    return total(make("*", weight, slope) for weight, slope in parts)
