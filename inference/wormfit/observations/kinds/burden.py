"""The kind of row `burden`: the worms or eggs counted in individual hosts.

The hosts of one place and time are a sample, and are fitted as one row. Its `burden` is their mean count, and its cell
`counts` holds how many hosts had each count (see `observations/hosts.py`). This file has the rules for reading and
gathering the rows, and `observations/burden_likelihood.py` has the arithmetic.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np
from jaxtyping import Float

from wormfit.errors import Fault, InputError, bad, offer, option
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations import burden_likelihood, slides
from wormfit.observations.arrays import Tensor
from wormfit.observations.hosts import (
    collect_hosts,
    likelihood_tables,
    sample_key,
    with_counts,
)
from wormfit.observations.kind import (
    AGES,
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
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter
from wormfit.spec.priors import Prior
from wormfit.wording import figure, listed, plural

CORRELATION = Parameter(0.5, prior=Prior("uniform", (0.0, 1.0)))


def _named_hosts(rows: Sequence[Row]) -> set[tuple[str, str]]:
    """Return the site and name of each host that is in several samples."""
    return {(row.site, group.individual) for row in rows for group in row.counts if group.individual is not None}


class Burden(Kind):
    """Hosts' counts, which are gathered into one row per sample."""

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
        """Return the columns that reach the likelihood only through its tables."""
        return "burden", "hosts", "individual", "slide", "counts"

    def check_cells(self, cells: Cells) -> Objections:
        """Object to a count that is negative, or is not a whole number times the multiplier."""
        value, multiplier = cells["burden"], cells.get("multiplier", 1.0)
        # A multiplied count may have been rounded, so it may miss a multiple by some slack.
        slack = min(0.5 + 0.011 * value, multiplier / 3)  # as 100 for 3 × 33.3
        if multiplier.is_integer():
            slack = min(1.0, 0.005 * value) if multiplier >= 10 else 1e-9 * value  # as 1,319 for 55 × 24
        if not multiplier > 0:
            yield (
                f"`multiplier` is {multiplier:g}, expected a number above 0.",
                "Give the factor by which the raw counts were multiplied.",
            )
        elif value < 0:
            yield f"`burden` is {value:g}, expected a count of 0 or more.", "If it was not counted, leave it blank."
        elif abs(value - round(value / multiplier) * multiplier) > slack and "multiplier" in cells:
            problem = f"`burden` is {value:g}, which is not a whole multiple of the multiplier, {multiplier:g}."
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
                problem = (
                    f"it depends on {name}, but for a row of `burden` it may depend only on parameters and on the "
                    "measure's own mean."
                )
                remedy = (
                    "Use other parameters than the scale, and at most the compartment that `mean` is a multiple of."
                )
                raise bad(f"{model.name}: measures.{measure.name}.aggregation", problem, remedy)
            node = algebra.substitute(node, {name: algebra.make("/", burden_likelihood.MEAN, factor)})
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
        """Return the expressions that a model of a slide needs, if the measure has one."""
        return slides.probes(measure.slide) if measure.slide else ()

    def size(self, row: Row) -> float:
        """Return the number of hosts in a sample."""
        return float(row.hosts or 1)

    def weight(self, row: Row) -> float:
        """Return the number of hosts, which turns a sample's mean into its total."""
        return self.size(row)

    def tables(self, rows: Sequence[Row]) -> dict[str, np.ndarray]:
        """Return the samples' frequency tables, which `hosts.likelihood_tables` describes."""
        return likelihood_tables(rows)

    def weighted_tables(self, tables: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, np.ndarray]:
        """Replace each entry's number of hosts by its weight."""
        return {**tables, "hosts": np.pad(weights, (0, len(tables["hosts"]) - len(weights)))}

    def expected(self, sample: Sample, location: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, "draws rows"]:
        """Return each sample's expected mean count, before any multiplier."""
        return location / burden_likelihood.count_divisors(sample)

    def add_to_pymc(self, pm: ModuleType, name: str, sample: Sample, location: Tensor) -> None:
        """Add the sum of every host's log likelihood as a `Potential`."""
        pm.Potential(name, burden_likelihood.total_log_likelihood(sample, location))

    def simulate(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
    ) -> Float[np.ndarray, "draws rows"]:
        """Simulate each sample's mean count under each draw."""
        return burden_likelihood.simulate_means(sample, location, random)

    def log_likelihood(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"]
    ) -> Float[np.ndarray, "draws rows"]:
        """Sum the log likelihood over each sample's hosts."""
        return burden_likelihood.sample_log_likelihood(sample, location)

    def scores_to_leave_out(
        self, sample: Sample, expected: Float[np.ndarray, "draws rows"]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each distinct host's log likelihood, and its number of hosts."""
        return burden_likelihood.distinct_host_scores(sample, expected)

    def frequency_classes(
        self, sample: Sample, expected: Float[np.ndarray, "draws rows"]
    ) -> Iterator[FrequencyClasses]:
        """Yield the hosts with 0, 1, 2, 3 to 4, 5 to 8 and so on, or in wider classes where counts are large."""
        return burden_likelihood.count_frequencies(sample, expected)

    def simulate_rows(
        self, sample: Sample, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
    ) -> list[Row]:
        """Simulate each host's count for one draw, in order of time so that repeated counts are correlated."""
        return burden_likelihood.simulate_samples(sample, location, random)

    def likelihood_in_words(self, sample: Sample) -> str:
        """Name the likelihoods that the measures use."""
        descriptions = (
            "a likelihood for each host's slides that sums over its number of female worms"
            if measure.slide
            else "a negative binomial likelihood for each host's count"
            for measure in sample.measures
        )
        return listed(dict.fromkeys(descriptions))

    def allowances(self, sample: Sample) -> list[str]:
        """Name the correlation between a host's counts, if the fit has it."""
        return ["the likeness of one host's successive counts"] if "host_correlation" in sample.parameters else []

    def caveats(self, rows: Sequence[Row]) -> list[Finding]:
        """Return what is assumed about multipliers, repeated slides and repeated hosts."""
        caveats = []
        if multipliers := sorted({row.multiplier for row in rows} - {None, 1.0}):
            caveats.append(about_assumptions.burdens_divided(multipliers))
        if any(group.slides > 1 for row in rows for group in row.counts):
            caveats.append(about_assumptions.slides_of_one_host())
        if paired := _named_hosts(rows):
            caveats.append(about_assumptions.hosts_paired(len(paired)))
        elif len({row.site for row in rows}) < len(rows):
            caveats.append(about_assumptions.hosts_not_paired())
        return caveats

    def describe_rows(self, rows: Sequence[Row]) -> str:
        """Give the number of distinct hosts and their mean count."""
        hosts = len(_named_hosts(rows)) + sum(
            group.hosts for row in rows for group in row.counts if group.individual is None
        )
        mean = sum(row.burden * row.hosts for row in rows) / sum(row.hosts for row in rows)
        return f"{plural(hosts, 'host')} with a mean count of {figure(mean)}"

    def describe_row(self, row: Row) -> str:
        """Give a sample's mean count, in the survey's own units, and its number of hosts."""
        return f"mean {figure(row.burden * (row.multiplier or 1.0))} in {plural(row.hosts, 'host')}"


KIND = Burden()
