"""The likelihood of a host's egg counts on slides, summed over its unknown number of female worms.

`kinds/burden.py` uses this for a measure that has a model of a slide. The sum is the same as in `nb_detected`.

Given f females and a male, slides are independent and negative binomial about eggs * f * z^(f - 1). A host without both
sexes shows no eggs. The hosts of a row are a mixture of its levels, such as age bands and groups of attendance.

`xp` is NumPy, with the draws on the first axis, or PyTensor for one draw.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.observations import negative_binomial
from wormfit.observations.arrays import Tensor
from wormfit.observations.hosts import HostGroup
from wormfit.observations.kind import Sample
from wormfit.spec.expressions import shedding
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Slide

_LEAST_CHANCE = 1e-280  # so that a far-off proposal has a likelihood to compare
_LEAST_LOG_MEAN = -200.0  # crowding takes it far lower, where its gradient would overflow
_DRAWS_AT_ONCE = 1024


class Shedding(NamedTuple):
    """The distribution of egg output among a row's hosts. The last axis is the number of females, or has length 1."""

    mated: Tensor  # the share of hosts that have so many females, and a male
    log_mean: Tensor  # the log of the mean count on one slide of such a host
    spread: Tensor  # the negative binomial shape of one host's slides

    @property
    def unmated(self) -> Tensor:
        """Return the share of hosts that lack one sex or both, and so shed no eggs."""
        return 1 - self.mated.sum(axis=-1)


def probes(slide: Slide) -> list[Node]:
    """Return the model's expressions that the likelihood needs, in the order in which it reads them.

    The first three are z, eggs and spread. Each level then has its weight, mean burden and aggregation.
    """
    return [slide.z, slide.eggs, slide.spread, *(node for level in slide.levels for node in level)]


def _shedding_from_probes(xp: ModuleType, probed: Tensor, is_level: np.ndarray, divisor: Tensor) -> Shedding:
    """Compute egg output from the values of `probes`, mixing the levels by their weights.

    `is_level` is 0 where the probes are padding, and `divisor` converts eggs to those that are counted.
    """
    weights, mean, aggregation = (probed[..., start::3][..., None] for start in (3, 4, 5))
    weights = weights * is_level[..., None]
    by_level = shedding.mated_hosts(xp, mean, xp.minimum(aggregation, negative_binomial.LARGEST_SHAPE))
    mated = (weights * by_level).sum(axis=-2) / xp.maximum(weights.sum(axis=-2), _LEAST_CHANCE)
    females, z, eggs = shedding.numbers_of_females(), probed[..., 0:1], probed[..., 1:2]
    log_mean = xp.log(eggs / divisor) + np.log(females) + xp.log(z) * (females - 1)
    spread = xp.minimum(probed[..., 2:3], negative_binomial.LARGEST_SHAPE)
    return Shedding(mated, xp.maximum(log_mean, _LEAST_LOG_MEAN), spread)


def row_shedding(sample: Sample, row: int, divisor: float) -> Shedding:
    """Return one row's shedding by draw. A slide's mean and spread have one draw if they are the same in all."""
    slide = sample.measures[row].slide
    assert slide
    probed, is_level = sample.probed[:, row, : len(probes(slide))], np.ones(len(slide.levels))
    chunks = (probed[start : start + _DRAWS_AT_ONCE] for start in range(0, len(probed), _DRAWS_AT_ONCE))
    by_chunk = [_shedding_from_probes(np, chunk, is_level, divisor) for chunk in chunks]
    mated, log_mean, spread = map(np.vstack, zip(*by_chunk, strict=True))
    if (probed[:, :3] == probed[0, :3]).all():
        return Shedding(mated, log_mean[:1], spread[:1])
    return Shedding(mated, log_mean, spread)


def symbolic_log_likelihood(sample: Sample, divisors: Float[np.ndarray, " rows"]) -> Tensor:
    """Return one host's log likelihood for each entry of the sample's tables, in PyTensor."""
    levels = np.array([len(measure.slide.levels) if measure.slide else 1 for measure in sample.measures])
    is_level = (np.arange(levels.max()) < levels[:, None]).astype(float)
    by_row = _shedding_from_probes(sample.xp, sample.probed, is_level, divisors[:, None])
    rows = sample.tables["row"]
    return log_likelihood(sample.xp, sample.xp.gammaln, by_row, sample.tables, lambda values: values[rows])


def log_likelihood(
    xp: ModuleType,
    gammaln: Callable[[Tensor], Tensor],
    egg_output: Shedding,
    tables: Mapping[str, Tensor],
    by_entry: Callable[[Tensor], Tensor],
) -> Tensor:
    """Return one host's log likelihood for each entry of the tables from `hosts.likelihood_tables`.

    `by_entry` takes a field of `egg_output`, and returns its values for each entry, or ready to broadcast to them.
    """
    total, spread, is_empty = tables["count"], by_entry(egg_output.spread[:, 0]), tables["count"] < 0.5
    # The negative binomial's terms that depend on the number of females are linear in the slides and in the eggs.
    log_odds = egg_output.log_mean - xp.log(egg_output.spread)
    log_share = -xp.log1p(xp.exp(log_odds))
    per_slide, per_egg = by_entry(egg_output.spread * log_share), by_entry(log_odds + log_share)
    given_females = tables["slides"][:, None] * per_slide + total[:, None] * per_egg
    # Sum over the number of females, after taking out the largest term so that nothing underflows.
    largest = xp.where(is_empty, 0.0, given_females.max(axis=-1))
    shares, relative = by_entry(egg_output.mated), xp.exp(given_females - largest[..., None])
    mated = np.einsum("...f,...f", shares, relative) if xp is np else (shares * relative).sum(axis=-1)
    chance = mated + xp.where(is_empty, by_entry(egg_output.unmated), 0.0)
    log_coefficient = sum(gammaln(count + spread) - gammaln(spread) - gammaln(count + 1) for count in _by_slide(tables))
    return log_coefficient + largest + xp.log(xp.maximum(chance, _LEAST_CHANCE))


def log_chance_of_split(
    gammaln: Callable[[Tensor], Tensor], tables: Mapping[str, np.ndarray]
) -> Float[np.ndarray, " entries"]:
    """Return the log chance that Poisson slides divide each entry's total as they did."""
    log_coefficient = gammaln(tables["count"] + 1) - sum(gammaln(count + 1) for count in _by_slide(tables))
    return np.asarray(log_coefficient - tables["count"] * np.log(tables["slides"]))


def _by_slide(tables: Mapping[str, Tensor]) -> list[Tensor]:
    """Return the tables that hold the count on each slide."""
    return [counts for name, counts in tables.items() if name.startswith("slide ")]


def share_up_to(
    egg_output: Shedding, totals: Int[np.ndarray, " totals"], slides: int
) -> Float[np.ndarray, "draws totals"]:
    """Return by draw the share of hosts whose total over so many slides is at most each of the `totals`."""
    from scipy import stats

    chance = np.minimum(egg_output.spread / (egg_output.spread + np.exp(egg_output.log_mean)), 1 - 1e-16)
    below = stats.nbinom.cdf(totals, slides * egg_output.spread[..., None], chance[..., None])
    return np.asarray(egg_output.unmated[:, None] + (egg_output.mated[:, None, :] @ below)[:, 0])


def _hosts_by_females(
    egg_output: Shedding, count: int, random: np.random.Generator
) -> Int[np.ndarray, "draws females"]:
    """Draw how many of `count` hosts are mated with each number of females."""
    chances = np.column_stack([egg_output.mated, np.maximum(egg_output.unmated, 0.0)])
    return np.asarray(random.multinomial(count, chances / chances.sum(axis=1, keepdims=True))[:, :-1])


def simulate_mean(
    egg_output: Shedding, counts: Sequence[HostGroup], random: np.random.Generator
) -> Float[np.ndarray, " draws"]:
    """Simulate by draw the mean over a sample's hosts of each one's mean count."""
    total = np.zeros(len(egg_output.mated))
    for slides in sorted({group.slides for group in counts}):
        mated = _hosts_by_females(egg_output, sum(group.hosts for group in counts if group.slides == slides), random)
        rates = random.gamma(mated * slides * egg_output.spread, np.exp(egg_output.log_mean) / egg_output.spread)
        total += random.poisson(np.minimum(rates.sum(axis=1), 1e15)) / slides
    return total / sum(group.hosts for group in counts)


def simulate_hosts(
    egg_output: Shedding, counts: Sequence[HostGroup], random: np.random.Generator
) -> Iterator[HostGroup]:
    """Simulate every slide of a sample's hosts, for one draw."""
    spread = egg_output.spread[0, 0]
    for group in counts:
        means = np.repeat(np.exp(egg_output.log_mean[0]), _hosts_by_females(egg_output, group.hosts, random)[0])
        means = np.pad(means, (0, group.hosts - len(means)))
        drawn = random.poisson(random.gamma(spread, means[:, None] / spread, (group.hosts, group.slides)))
        yield from (HostGroup(tuple(by_slide), 1, group.individual) for by_slide in drawn.tolist())
