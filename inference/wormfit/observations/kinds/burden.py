"""One host's worms or eggs, negative binomial about a measure's mean or given by its model of a slide.

The hosts of one place and time are fitted as one row. Its `burden` is their mean count, and its cell `counts` holds how
many had each, so that the work follows the distinct counts and not the hosts.

Under a measure with `aggregation`, a host's slides are Poisson about its own level. So their total holds all that they
say, and is negative binomial with the same aggregation and that many times the mean. A measure with `slide` is scored
by `observations/slides.py`.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from wormfit.errors import Fault, InputError, bad, offer
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations import clumped, slides
from wormfit.observations.hosts import Hosts, count_of, hosts_of, in_time_order, sample_of, tables_of, with_counts
from wormfit.observations.kind import AGES, SMALLEST, Cells, Column, Kind, Problem, Problems, Sample
from wormfit.observations.row import Row
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model, Parameter
from wormfit.spec.priors import Prior
from wormfit.wording import counted, figure, listed

CORRELATION = Parameter(0.5, prior=Prior("uniform", (0.0, 1.0)))
_MEAN = "#mean"
_NO_ACCIDENT = 1e6  # the odds against a part of the counts sharing a factor by chance
_MOST_SCORES = 2e6  # held at once


def _shared_factor(values: set[int]) -> int:
    """One that nearly all have, where that can be no accident; or else the one that they all have."""
    common = math.gcd(*values) or 1
    for factor in sorted({math.gcd(a, b) for a, b in pairwise(sorted(values)[:100])} - {common}, reverse=True):
        others, gain = sum(value % factor > 0 for value in values), math.log(factor / common)
        against = (len(values) - others - 1) * gain - others * math.log(len(values))
        if 5 * others <= len(values) and against > math.log(_NO_ACCIDENT) / 2 + gain:
            return factor
    return common


def _by_row(sample: Sample, true: Any) -> tuple[Any, Any]:
    """The mean count and the aggregation, from the measure's true value."""
    xp, found = sample.xp, 0 * true + 1
    for node in dict.fromkeys(measure.aggregation for measure in sample.measures if measure.aggregation is not None):
        values = {name: true if name == _MEAN else sample.value(name) for name in algebra.names(node)}
        own = algebra.evaluate(node, values, algebra.operations_of(xp))
        found = xp.where(np.array([measure.aggregation == node for measure in sample.measures]), own, found)
    return true / _divisors(sample), xp.minimum(found, clumped.LARGEST_SHAPE)


def _divisors(sample: Sample) -> np.ndarray:
    pairs = zip(sample.rows, sample.measures, strict=True)
    return np.array([(row.multiplier or 1.0) if measure.is_multiplied else 1.0 for row, measure in pairs])


def _scores(sample: Sample, gammaln: Any, mean: Any, k: Any, correlation: Any, tables: Any) -> Any:
    """Of one host of each entry of the `tables`."""
    own = mean[..., tables["row"]] * tables["slides"], k[..., tables["row"]]
    if "last row" in tables:
        last = tables["last count"], mean[..., tables["last row"]] * tables["last slides"], k[..., tables["last row"]]
        own = clumped.given_last(sample.xp, *own, last, correlation * tables["is again"])
    return clumped.log_pmf(sample.xp, gammaln, tables["count"], *own)


def _correlation(sample: Sample) -> Any:
    return sample.value("host_correlation") if "host_correlation" in sample.parameters else 0.0


def _on_slides(sample: Sample) -> dict[int, slides.Shedding]:
    """Return what the hosts shed, for each row whose measure has a model of a slide."""
    divisors = _divisors(sample)
    return {row: slides.of_row(sample, row, divisors[row]) for row, x in enumerate(sample.measures) if x.slide}


class Burden(Kind):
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

    def problems(self, cells: Cells) -> Problems:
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
            remedy = "Give each host's own count. If it was multiplied, say by what with --multiplier."
            halves = offer("each is the mean of two slides", is_guess=True, multiplier=0.5)
            yield f"`burden` is {value:g}, expected a whole number.", remedy, halves
        if "individual" in cells and cells.get("hosts", 1) != 1:
            yield "the row names one `individual`, and has several `hosts`.", "Leave one of them out."

    def faults_between(self, rows: Sequence[Row]) -> Iterator[Fault]:
        seen: dict[Hashable, Row] = {}
        for row in (row for row in rows if row.individual is not None):
            if (first := seen.setdefault((sample_of(row), row.individual, row.slide), row)) is not row:
                yield Fault(
                    row.where,
                    f"one individual is counted twice in one sample, here and at {first.where}.",
                    "Say what differs, with a `slide`, a date, a `time`, a `measure` or a `site`.",
                    (offer("they are different hosts", ignore=["individual"]),),
                )

    def faults_in_file(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Counts that share a factor: all those of a measure, or so many of one sample that it can be no accident."""
        groups: dict[tuple[bool, Hashable], tuple[Row, set[int]]] = {}  # the first row of each, and its counts
        for row in rows:
            if (cells := dict(row.cells))["burden"] and cells.get("multiplier") is None:
                for key in ((True, (row.population, row.measure)), (False, sample_of(row))):
                    groups.setdefault(key, (row, set()))[1].add(count_of(cells))
        for (is_whole_measure, _), (first, values) in sorted(groups.items(), key=lambda x: math.gcd(*x[1][1]) == 1):
            factor = _shared_factor(values)
            if factor > 1 and (is_whole_measure or (len(values) - 1) * math.log(factor) > math.log(_NO_ACCIDENT)):
                label = replace(first, population=first.population or "hosts").label
                which = "every `burden`" if is_whole_measure else f"every `burden` of this sample ({label})"
                remedy = "Say what they were multiplied by, with --multiplier or in a column `multiplier`."
                alike = [x for x in rows if x.measure == first.measure and x.multiplier is None]
                alike = alike if is_whole_measure else [x for x in alike if x.site == first.site]
                odd = [f"{x.burden:g} at {x.where}" for x in alike if round(x.burden) % factor]
                if 0 < 5 * len(odd) <= len(alike):
                    which, remedy = "nearly every `burden`", f"Check {listed(odd, 3)}. Then give --multiplier {factor}."
                elif math.gcd(*values) % factor:
                    which = f"nearly {which}"
                offers = [offer("they were multiplied", multiplier=factor), offer("they are as counted", multiplier=1)]
                yield Fault(
                    first.where,
                    f"{which} is a multiple of {factor}, as when counts are multiplied up to eggs per gram. Fitted as "
                    "they are, they would seem to say far more than they do.",
                    remedy,
                    tuple(offers if len(values) * math.log(factor) < math.log(_NO_ACCIDENT) / 2 else offers[:1]),
                )
                return

    def gathered(self, rows: Sequence[Row]) -> list[Row | None]:
        samples: dict[Hashable, list[int]] = {}
        for index, row in enumerate(rows):
            if row.hosts != 0:
                samples.setdefault(sample_of(row), []).append(index)
        hosts = {indices[0]: hosts_of([rows[index] for index in indices]) for indices in samples.values()}
        times = Counter((rows[at].site, rows[at].population, x.individual) for at, own in hosts.items() for x in own)
        found: list[Row | None] = [None] * len(rows)
        for indices in samples.values():
            own = [rows[index] for index in indices]
            place = own[0].site, own[0].population
            counts = [x if times[*place, x.individual] > 1 else x._replace(individual=None) for x in hosts[indices[0]]]
            note = next((row.note for row in own if row.is_provisional), None)
            found[indices[0]] = with_counts(replace(own[0], note=note), counts)
        return found

    def default_measure(self, model: Model, population: str) -> Measure | Problem:
        own = [
            x for x in model.measures.values() if x.form == self.form and population in (x.populations or [population])
        ]
        if len(own) == 1:
            return own[0]
        problem = f"the row has `burden`, and {model.name} does not say what is counted in each of the {population}."
        return problem, "Define a measure with `mean` and `aggregation` under [measures] in the model."

    def as_measured(self, model: Model, measure: Measure) -> Measure:
        """An aggregation that changes with the burden is written as a function of the mean."""
        if measure.slide:
            return measure
        node, moving = measure.aggregation or 0.0, {*model.population_of, "t", model.scale}
        for name in sorted(algebra.names(node) & moving):
            factor = algebra.per_capita(measure.node, name)
            if factor is None or algebra.names(factor) & moving:
                problem = f"it depends on {name}, and a row of `burden` can tell only parameters and its own mean."
                remedy = (
                    "Use other parameters than the scale, and at most the compartment that `mean` is a multiple of."
                )
                raise bad(f"{model.name}: measures.{measure.name}.aggregation", problem, remedy)
            node = algebra.substitute(node, {name: algebra.make("/", _MEAN, factor)})
        return replace(measure, aggregation=node)

    def parameters(self, rows: Sequence[Row], measures: Sequence[Measure]) -> dict[str, Parameter | None]:
        first: dict[str, Row] = {}
        for row, measure in zip(rows, measures, strict=True):
            other = first.setdefault(measure.name, row)
            if (row.multiplier or 1.0) != (other.multiplier or 1.0) and not measure.is_multiplied:
                problem = f"its multiplier is not that of {other.where}, so its counts cannot have the same mean."
                remedy = f"Give [measures.{measure.name}] multiplied = true, with its `mean` in the survey's own units."
                if measure.slide:
                    remedy = f"Give [measures.{measure.name}] multiplied = true, with `eggs` in the survey's own units."
                raise InputError(Fault(row.where, problem, remedy))
        tables = tables_of(rows)
        repeated = tables["row"][tables.get("is again", 0 * tables["row"]) > 0]
        return {"host_correlation": CORRELATION} if any(not measures[row].slide for row in repeated) else {}

    def probes(self, measure: Measure) -> Sequence[Node]:
        return slides.probes(measure.slide) if measure.slide else ()

    def size(self, row: Row) -> float:
        return float(row.hosts or 1)

    def weight(self, row: Row) -> float:
        return self.size(row)

    def tables(self, rows: Sequence[Row]) -> dict[str, np.ndarray]:
        return tables_of(rows)

    def weighted_tables(self, tables: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, np.ndarray]:
        return {**tables, "hosts": np.pad(weights, (0, len(tables["hosts"]) - len(weights)))}

    def expected(self, sample: Sample, location: np.ndarray) -> np.ndarray:
        return location / _divisors(sample)

    def add_to_pymc(self, pm: Any, name: str, sample: Sample, location: Any) -> None:
        scores = _scores(sample, sample.xp.gammaln, *_by_row(sample, location), _correlation(sample), sample.tables)
        if (has_slide := np.array([measure.slide is not None for measure in sample.measures])).any():
            of_slides = slides.scores_of_all_rows(sample, _divisors(sample))
            is_slide = sample.xp.as_tensor(has_slide)[sample.tables["row"]]
            scores = of_slides if has_slide.all() else sample.xp.where(is_slide, of_slides, scores)
        pm.Potential(name, (sample.tables["hosts"] * scores).sum())

    def simulate(self, sample: Sample, location: np.ndarray, random: np.random.Generator) -> np.ndarray:
        mean, k = _by_row(sample, location)
        rate = random.gamma(sample.sizes * np.nan_to_num(np.maximum(k, SMALLEST), nan=1.0), 1.0) * mean / k
        # Where hosts differ in their number of slides, the harmonic mean of those gives the sample's variance.
        per_host = np.array([row.hosts / sum(x.hosts / x.slides for x in row.counts) for row in sample.rows])
        means = random.poisson(np.clip(np.nan_to_num(rate * per_host), 0, 1e15)) / (sample.sizes * per_host)
        for row, hosts in _on_slides(sample).items():
            means[:, row] = slides.simulate_mean(hosts, sample.rows[row].counts, random)
        return np.asarray(means)

    def _entries(self, sample: Sample, location: np.ndarray) -> Iterator[tuple[int, np.ndarray, dict[str, np.ndarray]]]:
        """In parts, each of one row: that row, one host's log likelihood by draw and entry, and the entries' tables."""
        from scipy.special import gammaln

        by_row, tables, divisors = _by_row(sample, location), sample.tables, _divisors(sample)
        for row, measure in enumerate(sample.measures):
            entries = np.flatnonzero((tables["row"] == row) & (tables["hosts"] > 0))
            hosts = slides.of_row(sample, row, divisors[row]) if measure.slide else None
            size = len(entries) * max(len(location), hosts.log_mean.size if hosts else 0)
            for part in np.array_split(entries, min(math.ceil(size / _MOST_SCORES), len(entries))):
                some = {name: values[part] for name, values in tables.items()}
                if hosts:
                    scores = slides.log_likelihood(np, gammaln, hosts, some, lambda values: values[:, None])
                else:
                    scores = _scores(sample, gammaln, *by_row, _correlation(sample), some)
                yield row, scores, some

    def log_likelihood(self, sample: Sample, location: np.ndarray) -> np.ndarray:
        found = np.zeros_like(location)
        for row, scores, tables in self._entries(sample, location):
            found[:, row] += scores @ tables["hosts"]
        return found

    def scores_to_leave_out(self, sample: Sample, expected: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Both forms of measure score every slide of a host here, so that `compare` can rank them."""
        from scipy.special import gammaln

        for row, parts in groupby(self._entries(sample, expected * _divisors(sample)), key=lambda part: part[0]):
            _, scores, tables = zip(*parts, strict=True)
            split = np.concatenate([slides.log_chance_of_split(gammaln, some) for some in tables])
            hosts = np.concatenate([some["hosts"] for some in tables])
            yield np.hstack(scores) + (0.0 if sample.measures[row].slide else split), hosts

    def classes(self, sample: Sample, expected: np.ndarray) -> Iterator[tuple[list[str], np.ndarray, np.ndarray]]:
        """0, 1, 2, 3 to 4, 5 to 8 and so on, or more widely where the counts are large."""
        from scipy import stats

        means, shapes = _by_row(sample, np.maximum(expected, SMALLEST) * _divisors(sample))
        on_slides = _on_slides(sample)

        def share_up_to(index: int, totals: np.ndarray, slide_count: int) -> Any:
            if index in on_slides:
                return slides.share_up_to(on_slides[index], totals, slide_count)
            mean, k = means[:, [index]], shapes[:, [index]]
            return stats.nbinom.cdf(totals, k, np.minimum(k / (k + slide_count * mean), 1 - 1e-16))

        for index, row in enumerate(sample.rows):
            counts, hosts, per_host = np.array([(each.value, each.hosts, each.slides) for each in row.counts]).T
            base = 2 if counts.max() < 2**11 else 4
            tops = np.append(0, base ** np.arange(math.ceil(math.log(max(counts.max(), 2), base))))
            labels = [f"{a + 1:,}–{b:,}" if a + 1 < b else f"{b:,}" for a, b in pairwise([-1, *tops])]
            below = sum(
                hosts[per_host == n].sum() / row.hosts * share_up_to(index, tops, n) for n in np.unique(per_host)
            )
            chances = np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0)
            observed = np.bincount(np.searchsorted(tops, counts), hosts, len(tops) + 1)
            yield [*labels, f"over {tops[-1]:,}"], observed, chances / chances.sum(axis=1, keepdims=True)

    def made_up(self, sample: Sample, location: np.ndarray, random: np.random.Generator) -> list[Row]:
        (means,), (shapes,) = _by_row(sample, location)
        rows, last, on_slides = list(sample.rows), dict[Hashable, tuple[int, float, float]](), _on_slides(sample)
        for index in in_time_order(rows):
            if index in on_slides:
                rows[index] = with_counts(
                    rows[index], slides.simulate_hosts(on_slides[index], rows[index].counts, random)
                )
                continue
            counts = []
            for each in rows[index].counts:
                key = rows[index].site, rows[index].population, each.individual
                mean, k = means[index] * each.slides, shapes[index]
                if key in last:
                    mean, k = clumped.given_last(np, mean, k, last[key], np.ravel(_correlation(sample))[0])
                drawn = random.poisson(random.gamma(k, mean / k, each.hosts))
                split = random.multinomial(drawn, np.full(each.slides, 1 / each.slides))
                counts += [Hosts(tuple(by_slide), 1, each.individual) for by_slide in split.tolist()]
                if each.individual is not None:
                    last[key] = int(drawn[0]), means[index] * each.slides, shapes[index]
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
        caveats = []
        if multipliers := sorted({row.multiplier for row in rows} - {None, 1.0}):
            caveats.append(about_assumptions.burdens_divided(multipliers))
        if any(each.slides > 1 for row in rows for each in row.counts):
            caveats.append(about_assumptions.slides_of_one_host())
        if again := {(row.site, each.individual) for row in rows for each in row.counts if each.individual is not None}:
            caveats.append(about_assumptions.hosts_paired(len(again)))
        elif len({row.site for row in rows}) < len(rows):
            caveats.append(about_assumptions.hosts_not_paired())
        return caveats

    def in_all(self, rows: Sequence[Row]) -> str:
        named = {(row.site, each.individual) for row in rows for each in row.counts if each.individual is not None}
        hosts = len(named) + sum(each.hosts for row in rows for each in row.counts if each.individual is None)
        mean = sum(row.burden * row.hosts for row in rows) / sum(row.hosts for row in rows)
        return f"{counted(hosts, 'host')} with a mean count of {figure(mean)}"

    def in_words(self, row: Row) -> str:
        return f"mean {figure(row.burden)} in {counted(row.hosts, 'host')}"


KIND = Burden()
