"""The forms that an option's value takes on the command line, such as a date or a list of NAME=VALUE pairs.

Each `Syntax` goes both ways. It parses what was typed into the value that a public function takes, and it writes such
a value as the text to type, for the messages that suggest one (see `flags.py`).
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

from wormfit.errors import bad, quote

_UNESCAPED_EQUALS = re.compile(r"(?<!\\)=")
_LONGEST_COUNT = 19  # digits


def _write_plainly(value: object) -> list[str]:
    """Write a mapping as NAME=VALUE pairs, a list as its items, and anything else as one text."""
    if isinstance(value, Mapping):
        return [f"{name}={text}" for name, entry in value.items() for text in _write_plainly(entry)]
    return [str(entry) for entry in value] if isinstance(value, list) else [str(value)]


@dataclass(frozen=True)
class Syntax:
    """How an option's value is typed."""

    type: type = str  # Typer converts the text to this, and refuses what it cannot convert
    parse: Callable[[Any, str], object] = lambda value, flag: value  # the flag is for error messages
    write: Callable[[Any], list[str]] = _write_plainly  # gives one text for each use of the flag
    is_repeatable: bool = False  # if so, `parse` gets a list with the text of each use


def _parse_moment(text: str, flag: str) -> int | float | str:
    """Return a number if the text is one, and otherwise the text. `spec/times.py` decides which time either means."""
    for number_type in (int, float):
        with suppress(ValueError):
            return number_type(text)
    return text.strip()


def _parse_moments(texts: list[str], flag: str) -> list[int | float | str]:
    return [_parse_moment(text, flag) for text in texts]


def _parse_names(text: str, flag: str) -> list[str]:
    """Split a list of names at its commas, except those inside square brackets, as in `beta[a,b]`."""
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text)]


def _write_with_commas(value: object) -> list[str]:
    return [",".join(_write_plainly(value))]


def _write_with_colon(ends: object) -> list[str]:
    return [":".join(_write_plainly(ends))]


def _split_pair(text: str, flag: str) -> tuple[str, str]:
    """Split NAME=VALUE, and raise InputError if either side is missing."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise bad(flag, f"got {quote(text)}, expected a name, = and a value.", f"Write {flag} NAME=VALUE.")
    return name, value


def _parse_pairs(texts: list[str], flag: str) -> dict[str, str]:
    """Parse NAME=VALUE pairs, and raise InputError if a name has two different values."""
    values: dict[str, str] = {}
    for text in texts:
        name, value = _split_pair(text, flag)
        if values.setdefault(name, value) != value:
            raise bad(flag, f"{name} is given twice, with different values.", "Keep one.")
    return values


def _parse_counts(texts: list[str], flag: str) -> dict[str, int | str]:
    """Parse NAME=N pairs. A value that is no count stays text, for the public function to refuse."""
    return {
        name: int(text) if text.isdecimal() and len(text) <= _LONGEST_COUNT else text
        for name, text in _parse_pairs(texts, flag).items()
    }


def _parse_columns(texts: list[str], flag: str) -> dict[str, list[str]]:
    """Parse OURS=THEIRS pairs into the user's headings for each of our columns."""
    headings: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        column, heading = _split_pair(text, flag)
        headings.setdefault(column, []).append(heading)
    return headings


def _parse_filters(texts: list[str], flag: str) -> dict[str, list[str]]:
    r"""Parse COLUMN=VALUE pairs into the values to keep under each heading. A heading's own = is typed as \=."""
    values: dict[str, list[str]] = {}
    for text in texts:
        sides = [side.strip() for side in _UNESCAPED_EQUALS.split(text, maxsplit=1)]
        if len(sides) < 2 or not sides[0]:
            raise bad(flag, f"got {quote(text)}, expected a column, = and a value.", f"Write {flag} COLUMN=VALUE.")
        values.setdefault(sides[0].replace(r"\=", "="), []).append(sides[1])
    return values


def _write_filters(filters: object) -> list[str]:
    if not isinstance(filters, Mapping):
        return _write_plainly(filters)
    escaped = {}
    for heading, values in filters.items():
        padding = " " if heading.endswith("\\") else ""  # or the backslash would escape the = that follows it
        escaped[heading.replace("=", r"\=") + padding] = values
    return _write_plainly(escaped)


def _parse_levels(texts: list[str], flag: str) -> dict[str, list[str]]:
    """Parse texts such as age=5-14 or herd=marsh,hill into each stratum's levels. The text `all` selects everyone."""
    if texts == ["all"]:
        return {}
    levels: dict[str, list[str]] = {}
    for text in texts:
        for pair in re.split(r",(?=[^,=]*=)", text):
            stratum, labels = _split_pair(pair, flag)
            levels.setdefault(stratum, []).extend(labels.split(","))
    return levels


def _parse_ranges(texts: list[str], flag: str) -> dict[str, list[str] | None]:
    """Parse NAME=LOW:HIGH into each parameter's two ends. A name alone gets None, for the model's own range."""
    ranges = {}
    for text in texts:
        name, _, ends = text.partition("=")
        ranges[name] = ends.split(":") if ends else None
    return ranges


def _write_ranges(ranges: object) -> list[str]:
    if not isinstance(ranges, Mapping):
        return _write_plainly(ranges)
    return [name if ends is None else f"{name}={_write_with_colon(ends)[0]}" for name, ends in ranges.items()]


def _write_formulas(formulas: object) -> list[str]:
    if not isinstance(formulas, Mapping):
        return _write_plainly(formulas)
    return [f"{quantity} ~ {terms}" for quantity, terms in formulas.items()]


class _TypedScenario(TypedDict):
    """The keys of a scenario that can be typed on the command line."""

    set: dict[str, str]
    start: NotRequired[int | float | str]


def _parse_scenarios(texts: list[str], flag: str) -> dict[str, _TypedScenario]:
    """Parse texts of the form "NAME: P=V, Q=W @ START". A scenario with no name is named by its whole text."""
    scenarios = {}
    for text in texts:
        body, _, start = text.partition("@")
        name, _, changes = body.rpartition(":")
        scenario = _TypedScenario(set=_parse_pairs(_split_outside_parentheses(changes), flag))
        if start:
            scenario["start"] = _parse_moment(start, flag)
        scenarios[name.strip() or text.strip()] = scenario
    if len(scenarios) < len(texts):
        raise bad(flag, "two scenarios have the same name.", "Rename one.")
    return scenarios


def _split_outside_parentheses(text: str) -> list[str]:
    """Split a text at its commas, except those inside parentheses, which belong to an expression."""
    parts: list[str] = []
    for piece in text.split(","):
        if parts and parts[-1].count("(") > parts[-1].count(")"):
            parts[-1] += f",{piece}"
        else:
            parts.append(piece)
    return parts


def _write_scenarios(scenarios: object) -> list[str]:
    if not isinstance(scenarios, Mapping):
        return _write_plainly(scenarios)
    texts = []
    for name, scenario in scenarios.items():
        start = f" @ {scenario['start']}" if "start" in scenario else ""
        texts.append(f"{name}: {', '.join(_write_plainly(scenario.get('set', {})))}{start}")
    return texts


TEXT = Syntax()
INTEGER = Syntax(int)
NUMBER = Syntax(float)
SWITCH = Syntax(bool)  # --force
YES_OR_NO = Syntax(bool)  # --subsets or --no-subsets
MOMENT = Syntax(parse=_parse_moment)  # a date, a month, a year or a model time
MOMENT_OR_BLANK = Syntax(parse=lambda text, flag: _parse_moment(text, flag) if text else None)
NAMES = Syntax(parse=_parse_names, write=_write_with_commas)  # A,B
SIZES = Syntax(parse=lambda text, flag: _parse_moments(text.split(","), flag), write=_write_with_commas)  # 100,400
RANGE = Syntax(parse=lambda text, flag: text.split(":"), write=_write_with_colon)  # LOW:HIGH

TEXTS = Syntax(is_repeatable=True)
MOMENTS = Syntax(parse=_parse_moments, is_repeatable=True)
PAIRS = Syntax(parse=_parse_pairs, is_repeatable=True)
COUNTS = Syntax(parse=_parse_counts, is_repeatable=True)
COLUMNS = Syntax(parse=_parse_columns, is_repeatable=True)
FILTERS = Syntax(parse=_parse_filters, write=_write_filters, is_repeatable=True)
LEVELS = Syntax(parse=_parse_levels, write=lambda levels: _write_plainly(levels) or ["all"], is_repeatable=True)
RANGES = Syntax(parse=_parse_ranges, write=_write_ranges, is_repeatable=True)
FORMULAS = Syntax(write=_write_formulas, is_repeatable=True)
SCENARIOS = Syntax(parse=_parse_scenarios, write=_write_scenarios, is_repeatable=True)
