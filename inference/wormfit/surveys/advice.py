"""Advice is tried before it is given: an error offers an option only if the file then reads."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from wormfit.errors import Fault, InputError, Offer
from wormfit.surveys.options import Options, as_flags, joined

T = TypeVar("T")
_MOST_TRIALS, _MOST_SECONDS = 80, 30.0  # after either, nothing more is tried or offered
_MOST_SHOWN = 3  # ways to go on from one offer


def advised(
    read: Callable[[Options], T],
    options: Options,
    in_brief: Callable[[T], str],
    spelt: Callable[[Mapping[str, Any]], str] = as_flags,
) -> T:
    """What `read` gives. If it refuses, each offer that works is added to its remedy, with what would be read."""
    try:
        return read(options)
    except InputError as error:
        faults = error.faults
    trials = _Trials(read, options, in_brief, spelt, time.monotonic() + _MOST_SECONDS)
    raise InputError(*map(trials.with_advice, faults))


@dataclass
class _Trials(Generic[T]):
    read: Callable[[Options], T]
    options: Options
    in_brief: Callable[[T], str]
    spelt: Callable[[Mapping[str, Any]], str]
    deadline: float
    tried: list[Mapping[str, Any]] = field(default_factory=list)
    obstacles: list[Fault] = field(default_factory=list)  # the faults that no option settles

    def with_advice(self, fault: Fault) -> Fault:
        """An offer that several faults share is shown at the first."""
        lines, self.obstacles = [], []
        for offer in fault.offers:
            for way, brief in list(self._ways(offer))[:_MOST_SHOWN]:
                start = f"If {way.when}, with" if way.when else "With"
                lines.append(f"{start} {self.spelt(way.options)}: {brief}.")
        if self.obstacles and not lines and not any(offer.is_guess for offer in fault.offers):
            first = self.obstacles[0]
            lines.append(f"No option alone makes the file read, because of {first.where}: {first.problem}")
        return Fault(fault.where, fault.problem, "\n  ".join([fault.remedy, *lines]))

    def _ways(self, offer: Offer) -> Iterator[tuple[Offer, str]]:
        """The offer, with any others that the file then needs; and what would be read."""
        options = self.options.plus(offer.options)
        is_spent = len(self.tried) >= _MOST_TRIALS or time.monotonic() > self.deadline
        if options is None or offer.options in self.tried or is_spent:
            return
        self.tried.append(offer.options)
        try:
            brief = self.in_brief(self.read(options))
        except InputError as error:
            faults = error.faults
        else:
            yield offer, brief
            return
        offers = next((fault.offers for fault in faults if fault.offers), ())
        if not offers:
            self.obstacles += faults
        for other in _alike(offers, offer):
            if (both := joined(offer.options, other.options)) is not None:
                when = " and ".join(dict.fromkeys(filter(None, (offer.when, other.when))))
                yield from self._ways(Offer(when, both))


def _alike(offers: Sequence[Offer], first: Offer) -> Sequence[Offer]:
    """Where several columns are each to be ignored, or each to be chosen from, the two are not mixed."""
    return [offer for offer in offers if offer.options.keys() == first.options.keys()] or offers
