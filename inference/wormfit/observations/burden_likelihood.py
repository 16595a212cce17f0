"""The likelihood and simulation of hosts' worm or egg counts, for the kind of row in `kinds/burden.py`.

Under a measure with `aggregation`, a host's slides are Poisson about the host's own level. Their total then holds all
the information, and is negative binomial with the same aggregation k and the mean times the number of slides. A measure
with `slide` is scored by `slides.py` instead.

Each row is a whole sample of hosts. `location` is the true value of each row's measure, and `expected` is that value as
a raw count. "The tables" are those of `hosts.likelihood_tables`.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from itertools import groupby, pairwise

import numpy as np
from jaxtyping import Float

from wormfit.observations import negative_binomial, slides
from wormfit.observations.arrays import Tensor
from wormfit.observations.hosts import (
    HostGroup,
    order_by_time,
    with_counts,
)
from wormfit.observations.kind import (
    SMALLEST,
    FrequencyClasses,
    Sample,
)
from wormfit.observations.row import Row
from wormfit.spec.expressions import algebra

MEAN = "#mean"  # stands for the measure's mean in an expression for the aggregation
_MOST_SCORES = 2e6  # log likelihoods held in memory at once


def _mean_and_aggregation(sample: Sample, true_value: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's mean count per slide and its aggregation k, from the measure's true value."""
    xp, aggregation = sample.xp, 0 * true_value + 1
    for node in dict.fromkeys(measure.aggregation for measure in sample.measures if measure.aggregation is not None):
        values = {name: true_value if name == MEAN else sample.value(name) for name in algebra.names(node)}
        evaluated = algebra.evaluate(node, values, algebra.operations_of(xp))
        uses_node = np.array([measure.aggregation == node for measure in sample.measures])
        aggregation = xp.where(uses_node, evaluated, aggregation)
    return true_value / count_divisors(sample), xp.minimum(aggregation, negative_binomial.LARGEST_SHAPE)


def count_divisors(sample: Sample) -> Float[np.ndarray, " rows"]:
    """Return what each row's measure is divided by to give counts: the multiplier if the measure includes it, or 1."""
    pairs = zip(sample.rows, sample.measures, strict=True)
    return np.array([(row.multiplier or 1.0) if measure.is_multiplied else 1.0 for row, measure in pairs])


def _host_log_likelihood(
    sample: Sample,
    gammaln: Callable[[Tensor], Tensor],
    mean: Tensor,
    k: Tensor,
    correlation: Tensor,
    tables: Mapping[str, Tensor],
) -> Tensor:
    """Return the negative binomial log likelihood of one host, for each entry of the tables."""
    mean_and_k = mean[..., tables["row"]] * tables["slides"], k[..., tables["row"]]
    if "last row" in tables:
        last = tables["last count"], mean[..., tables["last row"]] * tables["last slides"], k[..., tables["last row"]]
        mean_and_k = negative_binomial.condition_on_previous(
            sample.xp, *mean_and_k, last, correlation * tables["is again"]
        )
    return negative_binomial.log_pmf(sample.xp, gammaln, tables["count"], *mean_and_k)


def _correlation(sample: Sample) -> Tensor:
    """Return the correlation between a host's successive counts, or 0 if no host is counted twice."""
    return sample.value("host_correlation") if "host_correlation" in sample.parameters else 0.0


def _shedding_by_row(sample: Sample) -> dict[int, slides.Shedding]:
    """Return what the hosts shed, for each row whose measure has a model of a slide."""
    divisors = count_divisors(sample)
    return {
        row: slides.row_shedding(sample, row, divisors[row])
        for row, measure in enumerate(sample.measures)
        if measure.slide
    }


def total_log_likelihood(sample: Sample, location: Tensor) -> Tensor:
    """Return the sum of every host's log likelihood, in PyTensor."""
    scores = _host_log_likelihood(
        sample, sample.xp.gammaln, *_mean_and_aggregation(sample, location), _correlation(sample), sample.tables
    )
    has_slide = np.array([measure.slide is not None for measure in sample.measures])
    if has_slide.any():
        slide_scores = slides.symbolic_log_likelihood(sample, count_divisors(sample))
        is_slide = sample.xp.as_tensor(has_slide)[sample.tables["row"]]
        scores = slide_scores if has_slide.all() else sample.xp.where(is_slide, slide_scores, scores)
    return (sample.tables["hosts"] * scores).sum()


def _score_in_parts(
    sample: Sample, location: Float[np.ndarray, "draws rows"]
) -> Iterator[tuple[int, np.ndarray, dict[str, np.ndarray]]]:
    """Score the tables in parts that fit in memory, each within one row.

    Yield the row's index, one host's log likelihood by draw and entry, and the tables of those entries.
    """
    from scipy.special import gammaln

    by_row, tables, divisors = _mean_and_aggregation(sample, location), sample.tables, count_divisors(sample)
    for row, measure in enumerate(sample.measures):
        entries = np.flatnonzero((tables["row"] == row) & (tables["hosts"] > 0))
        egg_output = slides.row_shedding(sample, row, divisors[row]) if measure.slide else None
        size = len(entries) * max(len(location), egg_output.log_mean.size if egg_output else 0)
        for part in np.array_split(entries, min(math.ceil(size / _MOST_SCORES), len(entries))):
            part_tables = {name: values[part] for name, values in tables.items()}
            if egg_output:
                scores = slides.log_likelihood(np, gammaln, egg_output, part_tables, lambda values: values[:, None])
            else:
                scores = _host_log_likelihood(sample, gammaln, *by_row, _correlation(sample), part_tables)
            yield row, scores, part_tables


def sample_log_likelihood(sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, "draws rows"]:
    """Sum the log likelihood over each sample's hosts."""
    totals = np.zeros_like(location)
    for row, scores, tables in _score_in_parts(sample, location):
        totals[:, row] += scores @ tables["hosts"]
    return totals


def distinct_host_scores(
    sample: Sample, expected: Float[np.ndarray, "draws rows"]
) -> Iterator[tuple[Float[np.ndarray, "draws distinct"], Float[np.ndarray, " distinct"]]]:
    """Yield each distinct host's log likelihood, and its number of hosts.

    Every slide of a host is scored, with or without a model of a slide, so that `compare` can rank the two.
    """
    from scipy.special import gammaln

    for row, parts in groupby(_score_in_parts(sample, expected * count_divisors(sample)), key=lambda part: part[0]):
        _, scores, tables = zip(*parts, strict=True)
        split = np.concatenate([slides.log_chance_of_split(gammaln, part_tables) for part_tables in tables])
        hosts = np.concatenate([part_tables["hosts"] for part_tables in tables])
        yield np.hstack(scores) + (0.0 if sample.measures[row].slide else split), hosts


def count_frequencies(sample: Sample, expected: Float[np.ndarray, "draws rows"]) -> Iterator[FrequencyClasses]:
    """Yield the hosts with 0, 1, 2, 3 to 4, 5 to 8 and so on, or in wider classes where counts are large."""
    from scipy import stats

    means, shapes = _mean_and_aggregation(sample, np.maximum(expected, SMALLEST) * count_divisors(sample))
    on_slides = _shedding_by_row(sample)

    def share_up_to(index: int, totals: np.ndarray, slide_count: int) -> Tensor:
        if index in on_slides:
            return slides.share_up_to(on_slides[index], totals, slide_count)
        mean, k = means[:, [index]], shapes[:, [index]]
        return stats.nbinom.cdf(totals, k, np.minimum(k / (k + slide_count * mean), 1 - 1e-16))

    for index, row in enumerate(sample.rows):
        counts, hosts, slides_per_host = np.array([(group.value, group.hosts, group.slides) for group in row.counts]).T
        base = 2 if counts.max() < 2**11 else 4
        tops = np.append(0, base ** np.arange(math.ceil(math.log(max(counts.max(), 2), base))))
        labels = [
            f"{previous + 1:,}–{top:,}" if previous + 1 < top else f"{top:,}" for previous, top in pairwise([-1, *tops])
        ]
        below = sum(
            hosts[slides_per_host == slide_count].sum() / row.hosts * share_up_to(index, tops, slide_count)
            for slide_count in np.unique(slides_per_host)
        )
        chances = np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0)
        observed = np.bincount(np.searchsorted(tops, counts), hosts, len(tops) + 1)
        labels.append(f"over {tops[-1]:,}")
        yield FrequencyClasses(labels, observed, chances / chances.sum(axis=1, keepdims=True))


def simulate_means(
    sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
) -> Float[np.ndarray, "draws rows"]:
    """Simulate each sample's mean count under each draw."""
    mean, k = _mean_and_aggregation(sample, location)
    rate = random.gamma(sample.sizes * np.nan_to_num(np.maximum(k, SMALLEST), nan=1.0), 1.0) * mean / k
    # Where hosts differ in their number of slides, the harmonic mean of those gives the sample's variance.
    slides_per_host = np.array(
        [row.hosts / sum(group.hosts / group.slides for group in row.counts) for row in sample.rows]
    )
    means = random.poisson(np.clip(np.nan_to_num(rate * slides_per_host), 0, 1e15)) / (sample.sizes * slides_per_host)
    for row, egg_output in _shedding_by_row(sample).items():
        means[:, row] = slides.simulate_mean(egg_output, sample.rows[row].counts, random)
    return np.asarray(means)


def simulate_samples(
    sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
) -> list[Row]:
    """Simulate each host's count for one draw, in order of time so that repeated counts are correlated."""
    (means,), (shapes,) = _mean_and_aggregation(sample, location)
    rows, on_slides = list(sample.rows), _shedding_by_row(sample)
    last: dict[Hashable, tuple[int, float, float]] = {}  # a named host's latest count, with its mean and k
    for index in order_by_time(rows):
        if index in on_slides:
            rows[index] = with_counts(rows[index], slides.simulate_hosts(on_slides[index], rows[index].counts, random))
            continue
        counts = []
        for group in rows[index].counts:
            key = rows[index].site, rows[index].population, group.individual
            mean, k = means[index] * group.slides, shapes[index]
            if key in last:
                mean, k = negative_binomial.condition_on_previous(
                    np, mean, k, last[key], np.ravel(_correlation(sample))[0]
                )
            drawn = random.poisson(random.gamma(k, mean / k, group.hosts))
            split = random.multinomial(drawn, np.full(group.slides, 1 / group.slides))
            counts += [HostGroup(tuple(by_slide), 1, group.individual) for by_slide in split.tolist()]
            if group.individual is not None:
                last[key] = int(drawn[0]), means[index] * group.slides, shapes[index]
        rows[index] = with_counts(rows[index], counts)
    return rows
