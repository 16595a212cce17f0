"""The spelling of options as flags, in the messages that the command line prints."""

import ast
import re
import shlex
from collections.abc import Mapping

_OPTION = re.compile(r"`([a-z_]+)=([^`\n]*)`")  # as `errors.option` writes it
_SINGULAR = {"columns": "column", "effects": "effect", "scenarios": "scenario", "dates": "date"}


def _as_flag(match: re.Match[str]) -> str:
    name = re.sub("[a-z]+$", lambda last: _SINGULAR.get(last[0], last[0]), match[1])
    flag = f"--{name.replace('_', '-')}"
    try:
        value = ast.literal_eval(match[2]) if match[2] else True
    except (ValueError, SyntaxError):
        return match[0]
    if value is True:
        return flag
    if isinstance(value, Mapping):
        value = [
            f"{key}={each}" for key, items in value.items() for each in (items if isinstance(items, list) else [items])
        ]
    return " ".join(f"{flag} {shlex.quote(str(each))}" for each in (value if isinstance(value, list) else [value]))


def with_flags(message: str) -> str:
    """Rewrite each option that a message names, such as `site='Coast'`, as it is typed: --site Coast."""
    return _OPTION.sub(_as_flag, message)
