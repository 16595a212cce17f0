"""Which axis of a parameter by level a heading names.

An axis is a position in the parameter's `by`. In a matrix, axis 0 is where a movement is from, or the host whose
contacts are counted; axis 1 is where the movement goes, or who is contacted.
"""

import re
from collections.abc import Mapping, Sequence

_ORIGINS = """from origin origins orig source src sender sending departure seller sellers selling vendor supplier
    exporter exporting origine origen origem provenance procedencia depuis desde départ vendeur vendedor venditore"""
_DESTINATIONS = """to into destination destinations dest dst target receiver receiving arrival buyer buyers buying
    purchaser importer importing destino destinazione vers hacia arrivée acheteur comprador acquirente"""
_NEUTRAL = """age ages aged group groups agegroup band class year years yrs herd herds flock farm site sites village
    patch place location region district area stratum level name names label id index row unnamed x v of in by per the
    contact contacts mixing movement movements trade matrix rate rates mean average number daily day week month
    âge groupe edad grupo idade età troupeau rebaño rebanho"""  # in a corner, these say nothing of the direction
_DIRECTIONS = (  # The first pair that occurs in a heading decides, so "contact from" is the first axis.
    (set(_ORIGINS.split()), set(_DESTINATIONS.split())),
    (
        {"participant", "participants", "part", "respondent", "respondents", "ego", "contactor"},
        {"contactee", "contactees", "cotactee", "contacted", "alter", "cnt"},
    ),
)
_CONTACT = {"contact", "contacts"}
_OF_LEVELS = {"age", "ages", "group", "band", "class"}
_SIDES = {"row", "rows", "column", "columns", "transposed"}
_TARGET_GROUP = re.compile(r"target (?:age|group|population)s?\b.*")  # those treated, and so usually no direction
_LABELS = ("name", "level", "label")


def _words(text: str) -> list[str]:
    """Split a heading into words in lower case. The "to" of a range of ages is no direction, and is left out."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(\d|up)[ _.]*to[ _.]*(?=\d)", " ", spaced))


def _mentions(heading: str, by: Sequence[str]) -> list[int]:
    """Return the axes that a heading mentions, in its own order."""
    words = _words(heading)
    starts = {
        axis: at
        for axis, name in enumerate(by)
        for at in range(len(words))
        if words[at : at + len(_words(name))] == _words(name)
    }
    single = sorted((axis for axis in starts if by.count(by[axis]) == 1), key=starts.__getitem__)
    pair = [axis for axis, name in enumerate(by) if by.count(name) == 2] or list(range(len(by)))
    if single or len(pair) != 2:
        return single
    for first, second in _DIRECTIONS:
        if mentioned := [pair[word in second] for word in words if word in first | second]:
            return mentioned
    is_about_levels = _OF_LEVELS.intersection(words) or starts
    is_label = words == ["contact"] or (is_about_levels and not {"by", "matrix", "per"}.intersection(words))
    return pair[1:] if is_label and _CONTACT.intersection(words) else []


def axis_of(heading: str, by: Sequence[str]) -> int | None:
    """Return the axis that a heading names. One that names two, as "from/to" does, names its rows first."""
    return next(iter(_mentions(re.split(r"[\\/|]", heading)[0], by)), None)


def first_key(by: Sequence[str], stratum: str) -> str:
    """Return the key by which the option `columns` names a stratum's first axis."""
    return "from" if by.count(stratum) > 1 else stratum


def label_columns(headings: Mapping[int, str], by: Sequence[str], given: Mapping[int | None, int]) -> list[int | None]:
    """Return the column of labels of each axis, or None where neither the headings nor the user has `given` it."""
    free = {at: heading for at, heading in headings.items() if at not in given.values()}
    columns: list[int | None] = []
    for axis, name in enumerate(by):
        exact = [at for at, x in free.items() if by.count(name) == 1 and _words(x) == _words(name)]
        alike = [at for at, x in free.items() if set(_mentions(x, by)) == {axis}]
        plain = [at for at, x in free.items() if len(by) == 1 and x.casefold() in _LABELS]
        columns.append(given.get(axis, next((x[0] for x in (exact, plain, alike) if len(x) == 1), None)))
    return columns


def axes_of_rows(corner: str, remarks: Sequence[Sequence[str]], by: Sequence[str]) -> set[int]:
    """Return the axes that the rows of a matrix may be: none if nothing says, and both if that is in doubt.

    The corner heads the labels of the rows, and a line that starts over the columns heads those.
    """
    if _TARGET_GROUP.fullmatch(" ".join(_words(corner))):
        if by[0] == by[1] and "age" not in _words(by[0]):
            return {0, 1}
        corner = ""
    down, *across = re.split(r"[\\/|]", corner, maxsplit=1)
    stated = set(_mentions(down, by)) | {1 - axis for text in across for axis in _mentions(text, by)}
    if not across and _mentions(down, by)[:1] == [0]:
        stated = {0}
    elif not across and _words(down) == ["contact"]:  # this could also be the name of the whole table
        stated = {0, 1}
    for cells in remarks:
        stated |= {1 - axis for cell in cells[1:] for axis in _mentions(cell, by)[:1]}
    neutral = {*_NEUTRAL.split(), *_words(by[0])}
    is_unclear = by[0] == by[1] and any(word not in neutral and not word.isdecimal() for word in _words(corner))
    speaks_of_sides = any(_SIDES.intersection(_words(cell)) for cells in remarks for cell in cells)
    return {0, 1} if not stated and (is_unclear or speaks_of_sides) else stated


def is_footnote(text: str) -> bool:
    """Whether a cell that is alone on a line under a table is a remark, and so cannot be the label of a level."""
    return text[0] in "#*†‡" or ":" in text or text.endswith(".") or len(text.split()) > 3
