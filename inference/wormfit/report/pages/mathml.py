"""A model's equations as MathML, which browsers typeset by themselves. `model_text.py` writes them as plain text."""

import math
import unicodedata
from contextlib import suppress

from markupsafe import Markup

from wormfit.report.pages.model_text import PRECEDENCE, expression_text, signed_terms
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.expressions.expression import MIX, PICK, SHARE, SUM_OVER
from wormfit.spec.model import Model

_SIGNS = {"+": "+", "-": "−", "*": "⋅"}


def _tag(name: str, *parts: str) -> Markup:
    """Return a MathML element. Parts that are not already markup are escaped."""
    return Markup(f"<{name}>") + Markup("").join(parts) + Markup(f"</{name}>")


def _greek_letter(word: str) -> str:
    """Return the Greek letter that a word names, such as β for "beta", or else the word itself."""
    with suppress(KeyError):
        case = "CAPITAL" if word.istitle() else "SMALL"
        # Unicode spells lambda without the b.
        return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    return word


def _typeset_name(name: str) -> Markup:
    """Typeset a name such as beta_h as β with a subscript. A name made of whole words stays as it is."""
    head, _, tail = name.partition("_")
    if len(_greek_letter(head)) > 1 or not head:
        return _tag("mi", name)
    return _tag("msub", _tag("mi", _greek_letter(head)), _tag("mi", tail)) if tail else _tag("mi", _greek_letter(head))


def _bracketed(content: Markup) -> Markup:
    return _tag("mrow", _tag("mo", "("), content, _tag("mo", ")"))


def typeset(node: Node, outer: float = 0) -> Markup:
    """Typeset an expression as one element.

    `outer` is the precedence of the enclosing operation, from `PRECEDENCE`, and decides whether brackets are needed.
    """
    if isinstance(node, str):
        return _typeset_name(node)
    if not isinstance(node, tuple):
        return (
            _tag("mn", expression_text(node, outer)) if node != 2 * math.pi or outer < 3 else _bracketed(typeset(node))
        )
    operation, *operands = node
    if operation in ("sum", "dot"):
        return typeset(algebra.expand_compound(node), outer)
    if operation in ("input", "above", "nb_mating", SHARE, PICK):
        return _tag("mtext", expression_text(node))
    if operation in (SUM_OVER, MIX):
        strata = [name for name, _ in operands.pop().items]
        operation, operands = operation.split()[0], [*operands, *strata]
    if operation not in PRECEDENCE:
        return _tag("mrow", _tag("mi", operation), _bracketed(_tag("mo", ",").join(map(typeset, operands))))
    precedence = PRECEDENCE[operation]
    if operation == "neg":
        element = _tag("mrow", _tag("mo", "−"), typeset(operands[0], 2))
    elif operation == "/":
        element = _tag("mfrac", *map(typeset, operands))
    elif operation == "**":
        element = _tag("msup", typeset(operands[0], precedence + 0.5), typeset(operands[1]))
    else:
        right = typeset(operands[1], precedence + 0.5 if operation == "-" else precedence)
        element = _tag("mrow", typeset(operands[0], precedence), _tag("mo", _SIGNS[operation]), right)
    return _bracketed(element) if precedence < outer else element


def typeset_equations(model: Model) -> list[list[Markup]]:
    """Typeset the differential equations and derived quantities of a model's `outline`.

    Each equation is a list of terms, between which a narrow screen may break the line.
    """
    # An empty row beside an operator makes the browser space it as if it had both operands.
    equals = _tag("mo", "=") + _tag("mrow")
    lines = []
    for name in model.compartments:
        right_side: list[Markup] = []
        for sign, node in signed_terms(model, name):
            term = typeset(node, 1.5 if sign == "+" else 2)
            needs_sign = sign != "+" or bool(right_side)
            right_side.append(_tag("mrow") + _tag("mo", sign) + term if needs_sign else term)
        numerator, denominator = (
            _tag("mrow", _tag("mi", "d"), _typeset_name(name)),
            _tag("mrow", _tag("mi", "d"), _tag("mi", "t")),
        )
        lines.append([_tag("mfrac", numerator, denominator) + equals, *(right_side or [_tag("mn", "0")])])
    return lines + [[_typeset_name(name) + equals, typeset(node)] for name, node in model.derived.items()]
