"""An imported model as TOML that a person can read and edit."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

from wormfit.errors import bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

_BINDING = {"+": 1, "-": 1, "neg": 1, "*": 2, "/": 2, "**": 3}
_HINTS = {
    "populations": """SBML does not say what is infected, so this model has no R0 yet. To give it one, import it again
with --hosts S,I,R --infected I, or move those compartments to a population such as
  hosts = { role = "host", compartments = ["S", "I", "R"], infected = ["I"] }
A flow from an uninfected compartment to an infected one is a new infection. Mark any other with infection = true.""",
    "parameters": """To estimate one, give it a prior, as in
  { value = 0.3, prior = { dist = "lognormal", low = 0.1, high = 1 } }""",
    "initial": "A species is held as its amount. Where its volume is not 1, NAME_concentration is its concentration.",
    "measures": "A survey sees these, with the columns time, measure, and value or count.",
}


def expression_text(node: Node, outer: float = 0) -> str:
    """It parses back to the same numbers."""
    if isinstance(node, str):
        return node
    if not isinstance(node, tuple):
        text = {math.pi: "pi"}.get(node, repr(node).removesuffix(".0"))
        return f"({text})" if node < 0 and outer else text
    operation, *operands = node
    if operation == "sum":
        text, binding = " + ".join(expression_text(term, 1) for term in operands[0][1:]), 1
    elif operation == "neg":
        text, binding = f"-{expression_text(operands[0], 2.5)}", 0
    elif operation in _BINDING:
        binding, sign = _BINDING[operation], "^" if operation == "**" else f" {operation} "
        left, right = binding + 0.5 * (operation == "**"), binding + 0.5 * (operation != "+")
        text = expression_text(operands[0], left) + sign + expression_text(operands[1], right)
    else:
        return f"{operation}({', '.join(map(expression_text, operands))})"
    return f"({text})" if binding < outer else text


def _value(value: Any, where: str) -> str:
    if isinstance(value, float | tuple):
        if not all(math.isfinite(part) for part in algebra.walk(value) if isinstance(part, float)):
            raise bad(where, "it has a number that is infinite or undefined.", "Give it a finite one.")
        return repr(float(value)) if isinstance(value, float) else _value(expression_text(value), where)
    if isinstance(value, str):
        return json.dumps("".join(x if x.isprintable() else " " for x in value), ensure_ascii=False)
    if isinstance(value, list):
        return f"[{', '.join(_value(each, where) for each in value)}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(_line(key, each, where) for key, each in value.items())} }}"
    return json.dumps(value)


def _line(key: str, value: Any, where: str) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_]+', key) else _value(key, where)} = {_value(value, where)}"


def as_toml(document: Mapping[str, Any], notes: list[str], file: str) -> str:
    lines = [f"# {note}" for note in notes]
    for key, value in document.items():
        if isinstance(value, dict):
            has_hint = key in _HINTS and not (key == "populations" and "hosts" in value)
            lines += ["", f"[{key}]", *(f"# {line}" for line in (_HINTS[key].splitlines() if has_hint else ()))]
            lines += [_line(name, each, f"{file}: {name}") for name, each in value.items()]
        elif key in ("flows", "rounds"):
            lines += ["", f"{key} = [", *(f"    {_value(each, f'{file}: {key}')}," for each in value), "]"]
        else:
            lines.append(_line(key, value, file))
    return "\n".join(lines) + "\n"
