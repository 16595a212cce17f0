"""The likelihood of a host's slides, as the same sum over its female worms that `nb_detected` makes.

Given f females and a male, slides are independent and negative binomial about eggs * f * z^(f - 1). A host without both
sexes shows no eggs. The hosts of a row are a mixture of its levels, such as age bands and groups of attendance.

`xp` is NumPy, with the draws on the first axis, or PyTensor for one draw.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wormfit.observations import clumped
from wormfit.observations.hosts import Hosts
from wormfit.observations.kind import Sample
from wormfit.spec.expressions import shedding
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Slide

_LEAST_CHANCE = 1e-280  # so that a far-off proposal has a likelihood to compare
_LEAST_LOG_MEAN = -200.0  # crowding takes it far lower, where its gradient would overflow
_DRAWS_AT_ONCE = 1024


class Shedding(NamedTuple):
    """What the hosts of a row shed. The last axis has the numbers of females, or has a length of 1."""

    mated: Any  # the share of hosts that have so many females, and a male
    log_mean: Any  # of a slide of such a host
    spread: Any

    @property
    def unmated(self) -> Any:
        return 1 - self.mated.sum(axis=-1)


def probes(slide: Slide) -> list[Node]:
    """List the expressions that `_shedding` reads, in its order."""
    return [slide.z, slide.eggs, slide.spread, *(node for level in slide.levels for node in level)]


def _shedding(xp: Any, probed: Any, is_level: np.ndarray, divisor: Any) -> Shedding:
    """`is_level` is 0 where the probes are padding, and the `divisor` converts eggs to those that are counted."""
    weights, mean, aggregation = (probed[..., start::3][..., None] for start in (3, 4, 5))
    weights = weights * is_level[..., None]
    by_level = shedding.mated_hosts(xp, mean, xp.minimum(aggregation, clumped.LARGEST_SHAPE))
    mated = (weights * by_level).sum(axis=-2) / xp.maximum(weights.sum(axis=-2), _LEAST_CHANCE)
    females, z, eggs = shedding.numbers_of_females(), probed[..., 0:1], probed[..., 1:2]
    log_mean = xp.log(eggs / divisor) + np.log(females) + xp.log(z) * (females - 1)
    return Shedding(mated, xp.maximum(log_mean, _LEAST_LOG_MEAN), xp.minimum(probed[..., 2:3], clumped.LARGEST_SHAPE))


def of_row(sample: Sample, row: int, divisor: float) -> Shedding:
    """Return one row's shedding by draw. A slide's mean and spread have one draw if they are the same in all."""
    slide = sample.measures[row].slide
    assert slide
    probed, is_level = sample.probed[:, row, : len(probes(slide))], np.ones(len(slide.levels))
    chunks = (probed[start : start + _DRAWS_AT_ONCE] for start in range(0, len(probed), _DRAWS_AT_ONCE))
    mated, log_mean, spread = map(np.vstack, zip(*(_shedding(np, x, is_level, divisor) for x in chunks), strict=True))
    if (probed[:, :3] == probed[0, :3]).all():
        return Shedding(mated, log_mean[:1], spread[:1])
    return Shedding(mated, log_mean, spread)


def scores_of_all_rows(sample: Sample, divisors: np.ndarray) -> Any:
    """Return one host's log likelihood for each entry of the sample's tables, in PyTensor."""
    levels = np.array([len(measure.slide.levels) if measure.slide else 1 for measure in sample.measures])
    is_level = (np.arange(levels.max()) < levels[:, None]).astype(float)
    by_row = _shedding(sample.xp, sample.probed, is_level, divisors[:, None])
    rows = sample.tables["row"]
    return log_likelihood(sample.xp, sample.xp.gammaln, by_row, sample.tables, lambda values: values[rows])


def log_likelihood(
    xp: Any, gammaln: Any, hosts: Shedding, tables: Mapping[str, Any], by_entry: Callable[[Any], Any]
) -> Any:
    """Return one host's log likelihood for each entry of the `tables`.

    `by_entry` takes an array of the `hosts`, and returns its values for each entry, or ready to broadcast to them.
    """
    total, spread, is_empty = tables["count"], by_entry(hosts.spread[:, 0]), tables["count"] < 0.5
    log_odds = hosts.log_mean - xp.log(hosts.spread)
    log_share = -xp.log1p(xp.exp(log_odds))
    per_slide, per_egg = by_entry(hosts.spread * log_share), by_entry(log_odds + log_share)
    given_females = tables["slides"][:, None] * per_slide + total[:, None] * per_egg
    largest = xp.where(is_empty, 0.0, given_females.max(axis=-1))
    shares, relative = by_entry(hosts.mated), xp.exp(given_females - largest[..., None])
    mated = np.einsum("...f,...f", shares, relative) if xp is np else (shares * relative).sum(axis=-1)
    chance = mated + xp.where(is_empty, by_entry(hosts.unmated), 0.0)
    ways = sum(gammaln(count + spread) - gammaln(spread) - gammaln(count + 1) for count in _by_slide(tables))
    return ways + largest + xp.log(xp.maximum(chance, _LEAST_CHANCE))


def log_chance_of_split(gammaln: Any, tables: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the log chance that Poisson slides divide each entry's total as they did."""
    ways = gammaln(tables["count"] + 1) - sum(gammaln(count + 1) for count in _by_slide(tables))
    return np.asarray(ways - tables["count"] * np.log(tables["slides"]))


def _by_slide(tables: Mapping[str, Any]) -> list[Any]:
    return [counts for name, counts in tables.items() if name.startswith("slide ")]


def share_up_to(hosts: Shedding, totals: np.ndarray, slides: int) -> np.ndarray:
    """Return by draw the share of hosts whose total over so many slides is at most each of the `totals`."""
    from scipy import stats

    chance = np.minimum(hosts.spread / (hosts.spread + np.exp(hosts.log_mean)), 1 - 1e-16)
    below = stats.nbinom.cdf(totals, slides * hosts.spread[..., None], chance[..., None])
    return np.asarray(hosts.unmated[:, None] + (hosts.mated[:, None, :] @ below)[:, 0])


def _hosts_by_females(hosts: Shedding, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw how many of `count` hosts are mated with each number of females."""
    chances = np.column_stack([hosts.mated, np.maximum(hosts.unmated, 0.0)])
    return np.asarray(random.multinomial(count, chances / chances.sum(axis=1, keepdims=True))[:, :-1])


def simulate_mean(hosts: Shedding, counts: Sequence[Hosts], random: np.random.Generator) -> np.ndarray:
    """Simulate by draw the mean over a sample's hosts of each one's mean count."""
    total = np.zeros(len(hosts.mated))
    for slides in sorted({each.slides for each in counts}):
        mated = _hosts_by_females(hosts, sum(each.hosts for each in counts if each.slides == slides), random)
        rates = random.gamma(mated * slides * hosts.spread, np.exp(hosts.log_mean) / hosts.spread)
        total += random.poisson(np.minimum(rates.sum(axis=1), 1e15)) / slides
    return total / sum(each.hosts for each in counts)


def simulate_hosts(hosts: Shedding, counts: Sequence[Hosts], random: np.random.Generator) -> Iterator[Hosts]:
    """Simulate every slide of a sample's hosts, for one draw."""
    spread = hosts.spread[0, 0]
    for each in counts:
        means = np.repeat(np.exp(hosts.log_mean[0]), _hosts_by_females(hosts, each.hosts, random)[0])
        means = np.pad(means, (0, each.hosts - len(means)))
        drawn = random.poisson(random.gamma(spread, means[:, None] / spread, (each.hosts, each.slides)))
        yield from (Hosts(tuple(by_slide), 1, each.individual) for by_slide in drawn.tolist())
