"""Test a remedy before suggesting it.

A fault may carry offers: options that might settle it. The table is read again with each offer, and the error shows
only those with which it then reads, each with a summary of what would be read.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from wormfit.errors import Fault, InputError, Offer
from wormfit.surveys.options import Options, merge_options
from wormfit.surveys.spelling import AS_KEYWORDS, Spelling, spelled_as

T = TypeVar("T")
_MOST_TRIALS, _MOST_SECONDS = 80, 30.0  # after either limit, nothing more is tried or offered
_MOST_SHOWN = 3  # working sets of options that are shown for one offer


def read_or_advise(
    read: Callable[[Options], T],
    options: Options,
    summarise: Callable[[T], str],
    spelling: Spelling = AS_KEYWORDS,
) -> T:
    """Return `read(options)`, or raise its error with each offer that works added to the remedy.

    `summarise` describes in a few words what an offer would read. Messages name options in the given `spelling`.
    """
    with spelled_as(spelling):
        try:
            return read(options)
        except InputError as error:
            faults = error.faults
        trials = _Trials(read, options, summarise, spelling, time.monotonic() + _MOST_SECONDS)
        raise InputError(*map(trials.with_advice, faults))


@dataclass
class _Trials(Generic[T]):
    """The attempts to read one table with further options, within limits on their number and time."""

    read: Callable[[Options], T]
    options: Options
    summarise: Callable[[T], str]
    spelling: Spelling
    deadline: float
    tried: list[Mapping[str, object]] = field(default_factory=list)
    obstacles: list[Fault] = field(default_factory=list)  # the faults that no option settles

    def with_advice(self, fault: Fault) -> Fault:
        """Add a line to the remedy for each offer that works. An offer that faults share is shown at the first."""
        lines = []
        self.obstacles = []
        for offer in fault.offers:
            for working, summary in list(self._working_offers(offer))[:_MOST_SHOWN]:
                opening = f"If {working.when}, with" if working.when else "With"
                lines.append(f"{opening} {self.spelling.several(working.options)}: {summary}.")
        if self.obstacles and not lines and not any(offer.is_guess for offer in fault.offers):
            first = self.obstacles[0]
            lines.append(f"No option alone makes the file read, because of {first.where}: {first.problem}")
        return Fault(fault.where, fault.problem, "\n  ".join([fault.remedy, *lines]))

    def _working_offers(self, offer: Offer) -> Iterator[tuple[Offer, str]]:
        """Yield the offer, extended by any others that the table then needs, with a summary of what is read."""
        options = self.options.plus(offer.options)
        is_over_limit = len(self.tried) >= _MOST_TRIALS or time.monotonic() > self.deadline
        if options is None or offer.options in self.tried or is_over_limit:
            return
        self.tried.append(offer.options)
        try:
            summary = self.summarise(self.read(options))
        except InputError as error:
            faults = error.faults
        else:
            yield offer, summary
            return
        next_offers = next((fault.offers for fault in faults if fault.offers), ())
        if not next_offers:
            self.obstacles += faults
        for other in _prefer_same_keywords(next_offers, offer):
            merged = merge_options(offer.options, other.options)
            if merged is not None:
                when = " and ".join(dict.fromkeys(filter(None, (offer.when, other.when))))
                yield from self._working_offers(Offer(when, merged))


def _prefer_same_keywords(offers: Sequence[Offer], first: Offer) -> Sequence[Offer]:
    """Return the offers that use the same options as `first`, or all of them if none does.

    Where several columns can each be ignored or selected from, this keeps the two remedies from being mixed.
    """
    return [offer for offer in offers if offer.options.keys() == first.options.keys()] or offers
