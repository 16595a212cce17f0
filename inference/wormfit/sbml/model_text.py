"""Write an imported model as TOML that a person can read and edit, with comments that say what to do next."""

import json
import math
import re
from collections.abc import Mapping
from typing import TypeAlias

from wormfit.errors import bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

# A model file's content in which an expression may still be a tree.
DraftValue: TypeAlias = "Node | int | bool | list[DraftValue] | dict[str, DraftValue]"
DraftTable: TypeAlias = dict[str, DraftValue]

_PRECEDENCE = {"+": 1, "-": 1, "neg": 1, "*": 2, "/": 2, "**": 3}
_HINTS = {
    "populations": """SBML does not say what is infected, so this model has no R0 yet. To give it one, run
`wormfit import FILE --hosts S,I,R --infected I` instead, or move those compartments to a population such as
  hosts = { role = "host", compartments = ["S", "I", "R"], infected = ["I"] }
A flow from an uninfected compartment to an infected one is a new infection. Mark any other with infection = true.""",
    "parameters": """To estimate one, give it a prior, as in
  { value = 0.3, prior = { dist = "lognormal", low = 0.1, high = 1 } }""",
    "initial": "A species is held as its amount. Where its volume is not 1, NAME_concentration is its concentration.",
    "measures": "A survey sees these, with the columns time, measure, and value or count.",
}


def expression_text(node: Node, outer: float = 0) -> str:
    """Return the text of an expression, which parses back to the same numbers.

    The text is put in brackets if it binds less tightly than `outer`, the precedence that its context needs.
    """
    if isinstance(node, str):
        return node
    if not isinstance(node, tuple):
        text = {math.pi: "pi"}.get(node, repr(node).removesuffix(".0"))
        return f"({text})" if node < 0 and outer else text
    operation, *operands = node
    if operation == "sum":
        text, precedence = " + ".join(expression_text(term, 1) for term in operands[0][1:]), 1
    elif operation == "neg":
        text, precedence = f"-{expression_text(operands[0], 2.5)}", 0
    elif operation in _PRECEDENCE:
        precedence, sign = _PRECEDENCE[operation], "^" if operation == "**" else f" {operation} "
        # An operand of equal precedence needs brackets on the left of a power, and on the right of all but a sum.
        left = precedence + 0.5 if operation == "**" else precedence
        right = precedence if operation == "+" else precedence + 0.5
        text = expression_text(operands[0], left) + sign + expression_text(operands[1], right)
    else:
        return f"{operation}({', '.join(map(expression_text, operands))})"
    return f"({text})" if precedence < outer else text


def _toml_value(value: DraftValue, where: str) -> str:
    """Return a value as inline TOML. An expression becomes a string."""
    if isinstance(value, float | tuple):
        if not all(math.isfinite(part) for part in algebra.walk(value) if isinstance(part, float)):
            raise bad(where, "it has a number that is infinite or undefined.", "Give it a finite one.")
        return repr(float(value)) if isinstance(value, float) else _toml_value(expression_text(value), where)
    if isinstance(value, str):
        return json.dumps("".join(letter if letter.isprintable() else " " for letter in value), ensure_ascii=False)
    if isinstance(value, list):
        return f"[{', '.join(_toml_value(item, where) for item in value)}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(_toml_pair(key, item, where) for key, item in value.items())} }}"
    return json.dumps(value)


def _toml_pair(key: str, value: DraftValue, where: str) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_]+', key) else _toml_value(key, where)} = {_toml_value(value, where)}"


def as_toml(document: Mapping[str, DraftValue], notes: list[str], file: str) -> str:
    """Return the text of a model file that starts with the `notes` as comments. Errors name the SBML `file`."""
    lines = [f"# {note}" for note in notes]
    for key, value in document.items():
        if isinstance(value, dict):
            has_hint = key in _HINTS and not (key == "populations" and "hosts" in value)
            lines += ["", f"[{key}]", *(f"# {line}" for line in (_HINTS[key].splitlines() if has_hint else ()))]
            lines += [_toml_pair(name, item, f"{file}: {name}") for name, item in value.items()]
        elif key in ("flows", "rounds") and isinstance(value, list):
            lines += ["", f"{key} = [", *(f"    {_toml_value(item, f'{file}: {key}')}," for item in value), "]"]
        else:
            lines.append(_toml_pair(key, value, file))
    return "\n".join(lines) + "\n"
