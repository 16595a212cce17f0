"""Symbolic derivatives of expression trees, for the Jacobians behind R0 and stability.

Each derivative is one-sided: it is taken as the names increase. That settles the corners of min, max and abs at an
empty compartment.
"""

from collections.abc import Callable, Mapping
from typing import Any

from wormfit.spec.expressions import algebra, clumping
from wormfit.spec.expressions.algebra import Node, Vector, make, total

Slope = Callable[[Node], Node]  # from a node to its derivative


def derivative(node: Node, name: str) -> Node:
    """Return the derivative of a node with respect to one name."""
    return directional({name: 1.0})(node)


def directional(direction: Mapping[str, Node]) -> Slope:
    """Return a function that differentiates a node along a direction, which gives each name's rate of change."""

    def of_call(node: Any, slope: Slope) -> Node:
        if isinstance(node, Vector):
            return algebra.vector(map(slope, node[1:]))
        if node[0] in clumping.FORMULAS:
            return slope(algebra.expand_compound(node))
        if node[0] == "sum":
            return total(slope(node[1][index]) for index in changing_terms(node[1]))
        if node[0] == "dot":
            return make("+", dot_slope(node[1], node[2], slope), dot_slope(node[2], node[1], slope))
        return _chain_rule(node, slope)

    def changing_terms(terms: Vector) -> list[int]:
        return sorted({index for name in direction.keys() & terms.places.keys() for index in terms.places[name]})

    def dot_slope(constant: Vector, changing: Vector, slope: Slope) -> Node:
        if len(direction) > 1:
            return 0.0 if not changing.names else make("dot", constant, slope(changing))
        return total(make("*", constant[index], slope(changing[index])) for index in changing_terms(changing))

    return algebra.memoised_visitor(lambda leaf: direction.get(leaf, 0.0) if isinstance(leaf, str) else 0.0, of_call)


def _chain_rule(node: tuple[Any, ...], slope: Slope) -> Node:
    """Differentiate one elementary operation. `a` and `b` are its operands, and `da` and `db` their derivatives."""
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
            return _slope_of_extreme("max", a, make("neg", a), da, make("neg", da))
        case "min" | "max":
            return _slope_of_extreme(operation, a, b, da, db)
    outer_derivatives: dict[str, Node] = {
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
    return make("*", outer_derivatives[operation], da)


def _slope_of_extreme(operation: str, a: Node, b: Node, da: Node, db: Node) -> Node:
    """Differentiate min(a, b) or max(a, b). At a tie, the result is the min or max of the two derivatives."""
    lead = make("-", a, b) if operation == "max" else make("-", b, a)
    a_leads, b_leads = make("step", lead), make("step", make("neg", lead))
    tie = make("*", a_leads, b_leads)
    parts = [(make("-", a_leads, tie), da), (make("-", b_leads, tie), db), (tie, make(operation, da, db))]
    return total(make("*", weight, slope) for weight, slope in parts)
