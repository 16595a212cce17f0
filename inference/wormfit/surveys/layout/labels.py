"""What tells like columns apart, as in `epg_1a`, `EPG 14.05.2021` and `before`: a slide, a date or a name."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from wormfit.surveys.notation import dates, headings, words

_BREAKS = re.compile(r"[\s_]+|(?<=[^\W\d_]{2})(?:[.-]|(?=\d))|(?<=[a-z])(?=[A-Z])")
_FIRST_SLIDES = {"1", "a"}
_DAYS_OF_ONE_SURVEY = {"day 1", "day 2", "day 3", "d 1", "d 2", "d 3"}  # as when each day's stool gives two slides


class Parts(NamedTuple):
    """Each is for every label, or empty."""

    dates: list[str]
    slides: list[str]
    names: list[str]

    @property
    def follow_a_host(self) -> bool:
        """Whether a row's cells are of one host, and not of groups that stand side by side."""
        are_timed = bool(self.dates) or all(words.tokens(name) != _untimed(name) for name in self.names)
        return bool(self.slides) or (are_timed and len(set(map(_untimed, self.names))) < 2)


def _untimed(name: str) -> tuple[str, ...]:
    """Its words, less those that say when."""
    timing = words.keys("headings", "before", "after", "visit")
    return tuple(token for token in words.tokens(name) if token not in timing and not token.isdecimal())


def pieces(heading: str) -> list[str]:
    return [piece.strip("()[],:") for piece in _BREAKS.split(heading) if words.key(piece)]


def without_stem(texts: Sequence[str]) -> list[str]:
    """Less the words that they all have, but for one such as "day"."""
    each = list(map(pieces, texts))
    shared = set.intersection(*({piece.casefold() for piece in own if piece.isalpha()} for own in each))
    shared -= words.keys("headings", "visit") | {name for names in words.months() for name in names}
    return [" ".join(piece for piece in own if piece.casefold() not in shared) for own in each]


def _date_and_rest(label: str) -> tuple[str, str]:
    own = label.split()
    for length in range(min(len(own), 5), 0, -1):
        first, last = " ".join(own[:length]), " ".join(own[-length:])
        before = " ".join(own[:-length])
        if dates.is_date(last) and not headings.has_word("".join(before.split()[-1:]), "slide"):
            return last, before
        if dates.is_date(first):
            return first, " ".join(own[length:])
    return "", label


def _slide_and_rest(label: str) -> tuple[str, str]:
    """A slide is named at the end, by a digit or a letter. The digit of "day 1" or "t1" is none."""
    tokens, visits = words.tokens(label), words.keys("headings", "visit")
    start = len(tokens)
    while start and (len(tokens[start - 1]) == 1 or tokens[start - 1] in words.keys("headings", "slide")):
        if tokens[start - 1].isdecimal() and start > 1 and tokens[start - 2] in visits:
            break
        start -= 1
    return "".join(token for token in tokens[start:] if len(token) == 1), " ".join(tokens[:start])


def are_slides(labels: Sequence[str]) -> bool:
    slides = [_slide_and_rest(label)[0] for label in labels]
    if not all(slides) or len(set(slides)) < 2 or "0" in "".join(slides):
        return False
    return all(len(set(marks)) == 1 or min(marks) in _FIRST_SLIDES for marks in zip(*slides, strict=False))


def parts(labels: Sequence[str], of_hosts: bool, measures: Collection[str]) -> Parts:
    """Labels that name a model's `measures` are left whole."""
    found = Parts([], [], list(labels))
    if set(map(words.key, labels)) <= set(map(words.key, measures)):
        return found
    days, rest = map(list, zip(*map(_date_and_rest, labels), strict=True))
    if all(days):
        found = Parts(days, [], rest)
    if of_hosts and are_slides(found.names):
        slides, rest = map(list, zip(*map(_slide_and_rest, found.names), strict=True))
        found = Parts(found.dates, slides, rest)
        if set(rest) <= _DAYS_OF_ONE_SURVEY:
            return Parts(found.dates, [f"{day} {slide}" for day, slide in zip(rest, slides, strict=True)], [])
    if (found.dates or found.slides) and len(set(map(words.key, found.names))) == 1:
        return found._replace(names=[name for name in found.names if words.animal(name)])
    return found
