"""Parse the labels that tell similar columns apart, as in `epg_1a`, `EPG 14.05.2021` and `before`.

A label may hold a date, a slide (one of several counts from one host at one time) and a name.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from wormfit.surveys.notation import dates, headings, words

_BREAKS = re.compile(r"[\s_]+|(?<=[^\W\d_]{2})(?:[.-]|(?=\d))|(?<=[a-z])(?=[A-Z])")
_FIRST_SLIDES = {"1", "a"}
_DAYS_OF_ONE_SURVEY = {"day 1", "day 2", "day 3", "d 1", "d 2", "d 3"}  # as when each day's stool gives two slides


class LabelParts(NamedTuple):
    """The parts of a list of labels. Each field has an entry for every label, or is empty."""

    dates: list[str]
    slides: list[str]
    names: list[str]

    @property
    def follow_a_host(self) -> bool:
        """Whether a row's cells under these labels are of one host, and not of groups that stand side by side."""
        are_timed = bool(self.dates) or all(words.tokens(name) != _untimed_words(name) for name in self.names)
        return bool(self.slides) or (are_timed and len(set(map(_untimed_words, self.names))) < 2)


def _untimed_words(name: str) -> tuple[str, ...]:
    """Return the words of a name, without those that say when."""
    timing = words.keys("headings", "before", "after", "visit")
    return tuple(token for token in words.tokens(name) if token not in timing and not token.isdecimal())


def split_heading(heading: str) -> list[str]:
    """Split a heading into its words and numbers, keeping their letter case and any date whole."""
    return [piece.strip("()[],:") for piece in _BREAKS.split(heading) if words.key(piece)]


def without_stem(texts: Sequence[str]) -> list[str]:
    """Return the texts without the words that they all share, except for a month or a word such as "day"."""
    split_texts = list(map(split_heading, texts))
    shared = set.intersection(
        *({piece.casefold() for piece in text_pieces if piece.isalpha()} for text_pieces in split_texts)
    )
    shared -= words.keys("headings", "visit") | {name for names in words.month_names() for name in names}
    return [" ".join(piece for piece in text_pieces if piece.casefold() not in shared) for text_pieces in split_texts]


def _date_and_rest(label: str) -> tuple[str, str]:
    """Split a label into a date at either of its ends, or "" if it has none, and the rest."""
    label_words = label.split()
    for length in range(min(len(label_words), 5), 0, -1):
        first = " ".join(label_words[:length])
        last = " ".join(label_words[-length:])
        before = " ".join(label_words[:-length])
        if dates.is_date(last) and not headings.has_word("".join(before.split()[-1:]), "slide"):
            return last, before
        if dates.is_date(first):
            return first, " ".join(label_words[length:])
    return "", label


def _slide_and_rest(label: str) -> tuple[str, str]:
    """Split a label into the digits or letters at its end that name a slide, and the rest.

    The digit of "day 1" or "t1" names a visit and not a slide.
    """
    tokens = words.tokens(label)
    visits = words.keys("headings", "visit")
    start = len(tokens)
    while start and (len(tokens[start - 1]) == 1 or tokens[start - 1] in words.keys("headings", "slide")):
        if tokens[start - 1].isdecimal() and start > 1 and tokens[start - 2] in visits:
            break
        start -= 1
    return "".join(token for token in tokens[start:] if len(token) == 1), " ".join(tokens[:start])


def are_slides(labels: Sequence[str]) -> bool:
    """Return whether the labels name several slides, counted from 1 or from a."""
    slides = [_slide_and_rest(label)[0] for label in labels]
    if not all(slides) or len(set(slides)) < 2 or "0" in "".join(slides):
        return False
    return all(len(set(marks)) == 1 or min(marks) in _FIRST_SLIDES for marks in zip(*slides, strict=False))


def parse_labels(labels: Sequence[str], are_host_counts: bool, measures: Collection[str]) -> LabelParts:
    """Split labels into dates, slides and names. Labels that name a model's `measures` are left whole."""
    parsed = LabelParts([], [], list(labels))
    if set(map(words.key, labels)) <= set(map(words.key, measures)):
        return parsed
    days, rest = map(list, zip(*map(_date_and_rest, labels), strict=True))
    if all(days):
        parsed = LabelParts(days, [], rest)
    if are_host_counts and are_slides(parsed.names):
        slides, rest = map(list, zip(*map(_slide_and_rest, parsed.names), strict=True))
        parsed = LabelParts(parsed.dates, slides, rest)
        if set(rest) <= _DAYS_OF_ONE_SURVEY:
            return LabelParts(parsed.dates, [f"{day} {slide}" for day, slide in zip(rest, slides, strict=True)], [])
    if (parsed.dates or parsed.slides) and len(set(map(words.key, parsed.names))) == 1:
        return parsed._replace(names=[name for name in parsed.names if words.animal(name)])
    return parsed
