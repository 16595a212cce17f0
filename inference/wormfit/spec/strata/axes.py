"""Decide which axis of a parameter by level a heading in a user's file names.

An axis is a position in the parameter's `by`. In a matrix, axis 0 is where a movement is from, or the host whose
contacts are counted; axis 1 is where the movement goes, or who is contacted. `surveys/others/by_level.py`
reads such files with these functions.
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
_WORDS_FOR_LEVELS = {"age", "ages", "group", "band", "class"}
_SIDES = {"row", "rows", "column", "columns", "transposed"}
_TARGET_GROUP = re.compile(r"target (?:age|group|population)s?\b.*")  # those treated, and so usually no direction
_LABEL_HEADINGS = ("name", "level", "label")


def _words(text: str) -> list[str]:
    """Split a heading into words in lower case. The "to" of a range of ages is no direction, and is left out."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(\d|up)[ _.]*to[ _.]*(?=\d)", " ", spaced))


def _axes_mentioned(heading: str, by: Sequence[str]) -> list[int]:
    """Return the axes that a heading mentions, in the order in which it mentions them.

    A stratum that occurs once in `by` is mentioned by its name. The two axes of a matrix are told apart by words of
    direction, such as "from" and "to".
    """
    words = _words(heading)
    starts = {}  # for each axis whose stratum the heading names, the position of that name
    for axis, name in enumerate(by):
        name_words = _words(name)
        for position in range(len(words)):
            if words[position : position + len(name_words)] == name_words:
                starts[axis] = position
    by_name = sorted((axis for axis in starts if by.count(by[axis]) == 1), key=starts.__getitem__)
    pair = [axis for axis, name in enumerate(by) if by.count(name) == 2] or list(range(len(by)))
    if by_name or len(pair) != 2:
        return by_name
    for first, second in _DIRECTIONS:
        if mentioned := [pair[1] if word in second else pair[0] for word in words if word in first | second]:
            return mentioned
    # A heading such as "contact age" labels those who are contacted, and "contact matrix by age" is only a title.
    is_about_levels = _WORDS_FOR_LEVELS.intersection(words) or starts
    is_label = words == ["contact"] or (is_about_levels and not {"by", "matrix", "per"}.intersection(words))
    return pair[1:] if is_label and _CONTACT.intersection(words) else []


def axis_of(heading: str, by: Sequence[str]) -> int | None:
    """Return the axis that a heading names. One that names two, as "from/to" does, names its rows first."""
    return next(iter(_axes_mentioned(re.split(r"[\\/|]", heading)[0], by)), None)


def first_key(by: Sequence[str], stratum: str) -> str:
    """Return the key by which the option `columns` names a stratum's first axis."""
    return "from" if by.count(stratum) > 1 else stratum


def label_columns(headings: Mapping[int, str], by: Sequence[str], stated: Mapping[int | None, int]) -> list[int | None]:
    """Return the index of the column that holds each axis's labels, or None where that is not known.

    `headings` are by column, and `stated` has the columns that the user has named, by axis.
    """
    free = {column: heading for column, heading in headings.items() if column not in stated.values()}
    columns: list[int | None] = []
    for axis, name in enumerate(by):
        exact = [column for column in free if by.count(name) == 1 and _words(free[column]) == _words(name)]
        generic = [column for column in free if len(by) == 1 and free[column].casefold() in _LABEL_HEADINGS]
        alike = [column for column in free if set(_axes_mentioned(free[column], by)) == {axis}]
        best = next((matches[0] for matches in (exact, generic, alike) if len(matches) == 1), None)
        columns.append(stated.get(axis, best))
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
    stated = set(_axes_mentioned(down, by)) | {1 - axis for text in across for axis in _axes_mentioned(text, by)}
    if not across and _axes_mentioned(down, by)[:1] == [0]:
        stated = {0}
    elif not across and _words(down) == ["contact"]:  # this could also be the name of the whole table
        stated = {0, 1}
    for cells in remarks:
        stated |= {1 - axis for cell in cells[1:] for axis in _axes_mentioned(cell, by)[:1]}
    neutral = {*_NEUTRAL.split(), *_words(by[0])}
    is_unclear = by[0] == by[1] and any(word not in neutral and not word.isdecimal() for word in _words(corner))
    speaks_of_sides = any(_SIDES.intersection(_words(cell)) for cells in remarks for cell in cells)
    return {0, 1} if not stated and (is_unclear or speaks_of_sides) else stated


def is_footnote(text: str) -> bool:
    """Return whether a cell that is alone on a line under a table is a remark, rather than the label of a level."""
    return text[0] in "#*†‡" or ":" in text or text.endswith(".") or len(text.split()) > 3
