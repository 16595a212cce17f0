"""A model's equations as MathML, which browsers typeset by themselves. Every name is escaped."""

import math
import unicodedata
from contextlib import suppress

from markupsafe import Markup

from wormfit.report.pages.model_view import BINDING, terms, written
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import MIX, PICK, SHARE, SUM_OVER
from wormfit.spec.model import Model

_SIGNS = {"+": "+", "-": "−", "*": "⋅"}


def _tag(name: str, *parts: str) -> Markup:
    return Markup(f"<{name}>") + Markup("").join(parts) + Markup(f"</{name}>")


def _letter(word: str) -> str:
    with suppress(KeyError):
        case = "CAPITAL" if word.istitle() else "SMALL"
        return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    return word


def _name(name: str) -> Markup:
    """beta_h is β with a subscript. A name in words stays as it is."""
    head, _, tail = name.partition("_")
    if len(_letter(head)) > 1 or not head:
        return _tag("mi", name)
    return _tag("msub", _tag("mi", _letter(head)), _tag("mi", tail)) if tail else _tag("mi", _letter(head))


def _bracketed(content: Markup) -> Markup:
    return _tag("mrow", _tag("mo", "("), content, _tag("mo", ")"))


def typeset(node: Node, outer: float = 0) -> Markup:
    """One element, with only the brackets that it needs inside an operation that binds `outer` tightly."""
    if isinstance(node, str):
        return _name(node)
    if not isinstance(node, tuple):
        return _tag("mn", written(node, outer)) if node != 2 * math.pi or outer < 3 else _bracketed(typeset(node))
    operation, *operands = node
    if operation in ("sum", "dot"):
        return typeset(algebra.spelt_out(node), outer)
    if operation in ("input", "above", "nb_mating", SHARE, PICK):
        return _tag("mtext", written(node))
    if operation in (SUM_OVER, MIX):
        strata = [name for name, _ in operands.pop().items]
        operation, operands = operation.split()[0], [*operands, *strata]
    if operation not in BINDING:
        return _tag("mrow", _tag("mi", operation), _bracketed(_tag("mo", ",").join(map(typeset, operands))))
    binding = BINDING[operation]
    if operation == "neg":
        found = _tag("mrow", _tag("mo", "−"), typeset(operands[0], 2))
    elif operation == "/":
        found = _tag("mfrac", *map(typeset, operands))
    elif operation == "**":
        found = _tag("msup", typeset(operands[0], binding + 0.5), typeset(operands[1]))
    else:
        right = typeset(operands[1], binding + 0.5 * (operation == "-"))
        found = _tag("mrow", typeset(operands[0], binding), _tag("mo", _SIGNS[operation]), right)
    return _bracketed(found) if binding < outer else found


def equations(model: Model) -> list[list[Markup]]:
    """Of a model's outline. Each is given as its terms, between which a narrow screen may break the line."""
    lines, equals = [], _tag("mo", "=")
    for name in model.compartments:
        own = [(sign, typeset(node, 1.5 if sign == "+" else 2)) for sign, node in terms(model, name)]
        signed = [
            term if n == 0 and sign == "+" else _tag("mrow") + _tag("mo", sign) + term
            for n, (sign, term) in enumerate(own)
        ]
        slope = _tag(
            "mfrac", _tag("mrow", _tag("mi", "d"), _name(name)), _tag("mrow", _tag("mi", "d"), _tag("mi", "t"))
        )
        lines.append([slope + equals + _tag("mrow"), *(signed or [_tag("mn", "0")])])
    return lines + [[_name(name) + equals + _tag("mrow"), typeset(node)] for name, node in model.derived.items()]
