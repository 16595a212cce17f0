"""The kind of row `burden`: the worms or eggs counted in individual hosts.

The hosts of one place and time are fitted as one row. Its `burden` is their mean count, and its cell `counts` holds how
many had each, so that the work follows the distinct counts and not the hosts.

Under a measure with `aggregation`, a host's slides are Poisson about its own level. So their total holds all that they
say, and is negative binomial with the same aggregation and that many times the mean. A measure with `slide` is scored
by `observations/slides.py`.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from types import ModuleType

import numpy as np
from jaxtyping import Float

from wormfit.errors import Fault, InputError, bad, offer, option
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations import negative_binomial, slides
from wormfit.observations.arrays import Tensor
from wormfit.observations.hosts import (
    HostGroup,
    collect_hosts,
    likelihood_tables,
    order_by_time,
    sample_key,
    with_counts,
)
from wormfit.observations.kind import (
    AGES,
    SMALLEST,
    Cells,
    Column,
    FrequencyClasses,
    Kind,
    Objection,
    Objections,
    Sample,
)
from wormfit.observations.multipliers import find_unstated_multiplier
from wormfit.observations.row import Row
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model, Parameter
from wormfit.spec.priors import Prior
from wormfit.wording import counted, figure, listed

CORRELATION = Parameter(0.5, prior=Prior("uniform", (0.0, 1.0)))
_MEAN = "#mean"  # stands for the measure's mean in an expression for the aggregation
_MOST_SCORES = 2e6  # log likelihoods held in memory at once


def _mean_and_aggregation(sample: Sample, true_value: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's mean count per slide and its aggregation k, from the measure's true value."""
    xp, aggregation = sample.xp, 0 * true_value + 1
    for node in dict.fromkeys(measure.aggregation for measure in sample.measures if measure.aggregation is not None):
        values = {name: true_value if name == _MEAN else sample.value(name) for name in algebra.names(node)}
        evaluated = algebra.evaluate(node, values, algebra.operations_of(xp))
        aggregation = xp.where(
            np.array([measure.aggregation == node for measure in sample.measures]), evaluated, aggregation
        )
    return true_value / _divisors(sample), xp.minimum(aggregation, negative_binomial.LARGEST_SHAPE)


def _divisors(sample: Sample) -> Float[np.ndarray, " rows"]:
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
    divisors = _divisors(sample)
    return {
        row: slides.row_shedding(sample, row, divisors[row])
        for row, measure in enumerate(sample.measures)
        if measure.slide
    }


class Burden(Kind):
    """Hosts' counts, which are gathered into one row per sample. `Kind` describes each method."""

    name, order, required, form = "burden", 7, ("burden",), "mean"
    columns = (
        Column("burden", "multiple"),
        Column("hosts", "whole", needs="burden"),
        Column("multiplier", "real", needs="burden"),
        Column("individual", "label", needs="burden"),
        Column("slide", "label", needs="individual"),
        *AGES,
    )
    is_whole = needs_time = False
    is_of_one_host = True
    noun, quantity = "counts", "Mean count in a host"

    @property
    def data_columns(self) -> tuple[str, ...]:
        return "burden", "hosts", "individual", "slide", "counts"

    def check_cells(self, cells: Cells) -> Objections:
        """Object to a count that is negative, or is not a whole number times the multiplier."""
        value, multiplier = cells["burden"], cells.get("multiplier", 1.0)
        slack = min(0.5 + 0.011 * value, multiplier / 3)  # as 100 for 3 × 33.3
        if multiplier.is_integer():
            slack = min(1.0, 0.005 * value) if multiplier >= 10 else 1e-9 * value  # as 1,319 for 55 × 24
        if not multiplier > 0:
            yield f"`multiplier` is {multiplier:g}, expected a number above 0.", "Give what one egg counted stands for."
        elif value < 0:
            yield f"`burden` is {value:g}, expected a count of 0 or more.", "If it was not counted, leave it blank."
        elif abs(value - round(value / multiplier) * multiplier) > slack and "multiplier" in cells:
            problem = f"`burden` is {value:g}, which is no whole count times the multiplier, {multiplier:g}."
            yield problem, "Correct one of them. For the mean of two slides, halve the multiplier."
        elif abs(value - round(value / multiplier) * multiplier) > slack:
            remedy = f"Give each host's own count. If it was multiplied, say by what with {option('multiplier')}."
            halves = offer("each is the mean of two slides", is_guess=True, multiplier=0.5)
            yield f"`burden` is {value:g}, expected a whole number.", remedy, halves
        if "individual" in cells and cells.get("hosts", 1) != 1:
            yield "the row names one `individual`, and has several `hosts`.", "Leave one of them out."

    def check_series(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Yield a fault for each individual's slide that appears twice in one sample."""
        seen: dict[Hashable, Row] = {}
        for row in rows:
            if row.individual is None:
                continue
            first = seen.setdefault((sample_key(row), row.individual, row.slide), row)
            if first is not row:
                yield Fault(
                    row.where,
                    f"one individual is counted twice in one sample, here and at {first.where}.",
                    "Say what differs, with a `slide`, a date, a `time`, a `measure` or a `site`.",
                    (offer("they are different hosts", ignore=["individual"]),),
                )

    def check_file(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Yield a fault if the counts seem to have been multiplied, and no multiplier is given."""
        if fault := find_unstated_multiplier(rows):
            yield fault

    def gather_rows(self, rows: Sequence[Row]) -> list[Row | None]:
        """Merge each sample's hosts into one row. A host keeps its name only if it is in several samples."""
        samples: dict[Hashable, list[int]] = {}
        for index, row in enumerate(rows):
            if row.hosts != 0:
                samples.setdefault(sample_key(row), []).append(index)
        hosts = {indices[0]: collect_hosts([rows[index] for index in indices]) for indices in samples.values()}
        appearances: Counter[Hashable] = Counter()
        for index, groups in hosts.items():
            appearances.update((rows[index].site, rows[index].population, group.individual) for group in groups)
        merged: list[Row | None] = [None] * len(rows)
        for indices in samples.values():
            first = rows[indices[0]]
            counts = []
            for group in hosts[indices[0]]:
                is_repeated = appearances[first.site, first.population, group.individual] > 1
                counts.append(group if is_repeated else group._replace(individual=None))
            note = next((rows[index].note for index in indices if rows[index].is_provisional), None)
            merged[indices[0]] = with_counts(replace(first, note=note), counts)
        return merged

    def default_measure(self, model: Model, population: str) -> Measure | Objection:
        """Return the population's only measure of a mean count, or an objection if there is not exactly one."""
        candidates = [
            measure
            for measure in model.measures.values()
            if measure.form == self.form and population in (measure.populations or [population])
        ]
        if len(candidates) == 1:
            return candidates[0]
        problem = f"the row has `burden`, and {model.name} does not say what is counted in each of the {population}."
        return problem, "Define a measure with `mean` and `aggregation` under [measures] in the model."

    def convert_measure(self, model: Model, measure: Measure) -> Measure:
        """Rewrite an aggregation that changes with the burden as a function of the measure's mean."""
        if measure.slide:
            return measure
        node, time_varying = measure.aggregation or 0.0, {*model.population_of, "t", model.scale}
        for name in sorted(algebra.names(node) & time_varying):
            factor = algebra.per_capita(measure.node, name)
            if factor is None or algebra.names(factor) & time_varying:
                problem = f"it depends on {name}, and a row of `burden` can tell only parameters and its own mean."
                remedy = (
                    "Use other parameters than the scale, and at most the compartment that `mean` is a multiple of."
                )
                raise bad(f"{model.name}: measures.{measure.name}.aggregation", problem, remedy)
            node = algebra.substitute(node, {name: algebra.make("/", _MEAN, factor)})
        return replace(measure, aggregation=node)

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        """Return `host_correlation` if hosts are counted twice.

        Raise InputError if rows of one measure have different multipliers, and its mean is of the raw counts.
        """
        first: dict[str, Row] = {}
        for row, measure in zip(rows, measures, strict=True):
            other = first.setdefault(measure.name, row)
            if (row.multiplier or 1.0) != (other.multiplier or 1.0) and not measure.is_multiplied:
                problem = f"its multiplier is not that of {other.where}, so its counts cannot have the same mean."
                remedy = f"Give [measures.{measure.name}] multiplied = true, with its `mean` in the survey's own units."
                if measure.slide:
                    remedy = f"Give [measures.{measure.name}] multiplied = true, with `eggs` in the survey's own units."
                raise InputError(Fault(row.where, problem, remedy))
        tables = likelihood_tables(rows)
        repeated = tables["row"][tables.get("is again", 0 * tables["row"]) > 0]
        return {"host_correlation": CORRELATION} if any(not measures[row].slide for row in repeated) else {}

    def probes(self, measure: Measure) -> Sequence[Node]:
        return slides.probes(measure.slide) if measure.slide else ()

    def size(self, row: Row) -> float:
        return float(row.hosts or 1)

    def weight(self, row: Row) -> float:
        return self.size(row)

    def tables(self, rows: Sequence[Row]) -> dict[str, np.ndarray]:
        return likelihood_tables(rows)

    def weighted_tables(self, tables: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, np.ndarray]:
        return {**tables, "hosts": np.pad(weights, (0, len(tables["hosts"]) - len(weights)))}

    def expected(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, "draws rows"]:
        return location / _divisors(sample)

    def add_to_pymc(self, pm: ModuleType, name: str, sample: Sample, location: Tensor) -> None:
        """Add the sum of every host's log likelihood as a `Potential`."""
        scores = _host_log_likelihood(
            sample, sample.xp.gammaln, *_mean_and_aggregation(sample, location), _correlation(sample), sample.tables
        )
        has_slide = np.array([measure.slide is not None for measure in sample.measures])
        if has_slide.any():
            slide_scores = slides.symbolic_log_likelihood(sample, _divisors(sample))
            is_slide = sample.xp.as_tensor(has_slide)[sample.tables["row"]]
            scores = slide_scores if has_slide.all() else sample.xp.where(is_slide, slide_scores, scores)
        pm.Potential(name, (sample.tables["hosts"] * scores).sum())

    def simulate(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws rows"]:
        """Simulate each sample's mean count under each draw."""
        mean, k = _mean_and_aggregation(sample, location)
        rate = random.gamma(sample.sizes * np.nan_to_num(np.maximum(k, SMALLEST), nan=1.0), 1.0) * mean / k
        # Where hosts differ in their number of slides, the harmonic mean of those gives the sample's variance.
        per_host = np.array(
            [row.hosts / sum(group.hosts / group.slides for group in row.counts) for row in sample.rows]
        )
        means = random.poisson(np.clip(np.nan_to_num(rate * per_host), 0, 1e15)) / (sample.sizes * per_host)
        for row, hosts in _shedding_by_row(sample).items():
            means[:, row] = slides.simulate_mean(hosts, sample.rows[row].counts, random)
        return np.asarray(means)

    def _score_in_parts(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"]
    ) -> Iterator[tuple[int, np.ndarray, dict[str, np.ndarray]]]:
        """Score the tables in parts that fit in memory, each within one row.

        Yield the row's index, one host's log likelihood by draw and entry, and the tables of those entries.
        """
        from scipy.special import gammaln

        by_row, tables, divisors = _mean_and_aggregation(sample, location), sample.tables, _divisors(sample)
        for row, measure in enumerate(sample.measures):
            entries = np.flatnonzero((tables["row"] == row) & (tables["hosts"] > 0))
            hosts = slides.row_shedding(sample, row, divisors[row]) if measure.slide else None
            size = len(entries) * max(len(location), hosts.log_mean.size if hosts else 0)
            for part in np.array_split(entries, min(math.ceil(size / _MOST_SCORES), len(entries))):
                part_tables = {name: values[part] for name, values in tables.items()}
                if hosts:
                    scores = slides.log_likelihood(np, gammaln, hosts, part_tables, lambda values: values[:, None])
                else:
                    scores = _host_log_likelihood(sample, gammaln, *by_row, _correlation(sample), part_tables)
                yield row, scores, part_tables

    def log_likelihood(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"]
    ) -> Float[np.ndarray, "draws rows"]:
        """Sum the log likelihood over each sample's hosts."""
        totals = np.zeros_like(location)
        for row, scores, tables in self._score_in_parts(sample, location):
            totals[:, row] += scores @ tables["hosts"]
        return totals

    def scores_to_leave_out(
        self, sample: Sample, expected: Float[np.ndarray, "draws rows"]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each distinct host's log likelihood, and its number of hosts.

        Every slide of a host is scored, with or without a model of a slide, so that `compare` can rank the two.
        """
        from scipy.special import gammaln

        for row, parts in groupby(self._score_in_parts(sample, expected * _divisors(sample)), key=lambda part: part[0]):
            _, scores, tables = zip(*parts, strict=True)
            split = np.concatenate([slides.log_chance_of_split(gammaln, part_tables) for part_tables in tables])
            hosts = np.concatenate([part_tables["hosts"] for part_tables in tables])
            yield np.hstack(scores) + (0.0 if sample.measures[row].slide else split), hosts

    def frequency_classes(
        self, sample: Sample, expected: Float[np.ndarray, "draws rows"]
    ) -> Iterator[FrequencyClasses]:
        """Yield the hosts with 0, 1, 2, 3 to 4, 5 to 8 and so on, or in wider classes where counts are large."""
        from scipy import stats

        means, shapes = _mean_and_aggregation(sample, np.maximum(expected, SMALLEST) * _divisors(sample))
        on_slides = _shedding_by_row(sample)

        def share_up_to(index: int, totals: np.ndarray, slide_count: int) -> Tensor:
            if index in on_slides:
                return slides.share_up_to(on_slides[index], totals, slide_count)
            mean, k = means[:, [index]], shapes[:, [index]]
            return stats.nbinom.cdf(totals, k, np.minimum(k / (k + slide_count * mean), 1 - 1e-16))

        for index, row in enumerate(sample.rows):
            counts, hosts, per_host = np.array([(group.value, group.hosts, group.slides) for group in row.counts]).T
            base = 2 if counts.max() < 2**11 else 4
            tops = np.append(0, base ** np.arange(math.ceil(math.log(max(counts.max(), 2), base))))
            labels = [
                f"{previous + 1:,}–{top:,}" if previous + 1 < top else f"{top:,}"
                for previous, top in pairwise([-1, *tops])
            ]
            below = sum(
                hosts[per_host == slide_count].sum() / row.hosts * share_up_to(index, tops, slide_count)
                for slide_count in np.unique(per_host)
            )
            chances = np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0)
            observed = np.bincount(np.searchsorted(tops, counts), hosts, len(tops) + 1)
            labels.append(f"over {tops[-1]:,}")
            yield FrequencyClasses(labels, observed, chances / chances.sum(axis=1, keepdims=True))

    def simulate_rows(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
    ) -> list[Row]:
        """Simulate each host's count for one draw, in order of time so that repeated counts are correlated."""
        (means,), (shapes,) = _mean_and_aggregation(sample, location)
        rows, on_slides = list(sample.rows), _shedding_by_row(sample)
        last: dict[Hashable, tuple[int, float, float]] = {}  # a named host's latest count, with its mean and k
        for index in order_by_time(rows):
            if index in on_slides:
                rows[index] = with_counts(
                    rows[index], slides.simulate_hosts(on_slides[index], rows[index].counts, random)
                )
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

    def likelihood_in_words(self, sample: Sample) -> str:
        descriptions = (
            "a likelihood for each host's slides that sums over its number of female worms"
            if measure.slide
            else "a negative binomial likelihood for each host's count"
            for measure in sample.measures
        )
        return listed(dict.fromkeys(descriptions))

    def allowances(self, sample: Sample) -> list[str]:
        return ["the likeness of one host's successive counts"] if "host_correlation" in sample.parameters else []

    def caveats(self, rows: Sequence[Row]) -> list[Finding]:
        """Return what is assumed about multipliers, repeated slides and repeated hosts."""
        caveats = []
        if multipliers := sorted({row.multiplier for row in rows} - {None, 1.0}):
            caveats.append(about_assumptions.burdens_divided(multipliers))
        if any(group.slides > 1 for row in rows for group in row.counts):
            caveats.append(about_assumptions.slides_of_one_host())
        if paired := {
            (row.site, group.individual) for row in rows for group in row.counts if group.individual is not None
        }:
            caveats.append(about_assumptions.hosts_paired(len(paired)))
        elif len({row.site for row in rows}) < len(rows):
            caveats.append(about_assumptions.hosts_not_paired())
        return caveats

    def describe_rows(self, rows: Sequence[Row]) -> str:
        named = {(row.site, group.individual) for row in rows for group in row.counts if group.individual is not None}
        hosts = len(named) + sum(group.hosts for row in rows for group in row.counts if group.individual is None)
        mean = sum(row.burden * row.hosts for row in rows) / sum(row.hosts for row in rows)
        return f"{counted(hosts, 'host')} with a mean count of {figure(mean)}"

    def describe_row(self, row: Row) -> str:
        return f"mean {figure(row.burden)} in {counted(row.hosts, 'host')}"


KIND = Burden()
