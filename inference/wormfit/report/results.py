"""`Results`: the stored outcome of a run, with the views of it that its report and later analyses share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from wormfit.bayes.datatree import draws_of_group
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.predictive import OBSERVED
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.findings.finding import Finding
from wormfit.interventions.scenarios.results import keep_table_cells
from wormfit.observations.row import DEFAULT_SITE
from wormfit.spec.study import RELATIVE
from wormfit.surveys.survey import records
from wormfit.types import Interval, StoredPresent, Summary
from wormfit.wording import noun_phrase

SITES_SHOWN = 4  # in figures with a panel for each site
_FORM_LABELS = {"R0": "R0", "R0_averaged": "R0 of the yearly mean rates", "R0_final": "R0 at the last observation"}
_MEANINGS = {  # of the unknowns that are not parameters of the model
    "R0_relative": "R0 as a multiple of the value needed to persist",
    "R0_typical": "R0 at a typical site",
    "R0_spread": "Spread of R0 between sites",
    "sensitivity": "Infected that test positive",
    "specificity": "Uninfected that test negative",
    "reporting": "Share that is reported",
    "dispersion": "Extra scatter of the counts",
    "clustering": "Correlation within a sample",
    "host_correlation": "Correlation of a host's two counts",
}
_RELATIVE_MEANINGS = {  # in their place, where R0 is sampled relative to R0_to_persist
    "R0_typical": "R0 over what is needed to persist, at a typical site",
    "R0_spread": "Spread of that ratio between sites",
}
PRCC_COLUMNS = ["output", "site", "design", "parameter", "prcc", "low", "high"]
R0_FORMS = tuple(_FORM_LABELS)


@dataclass(frozen=True, eq=False)
class Results:
    """Exactly what a run folder stores, so that a saved run can be drawn again without solving anything."""

    problem: Problem
    tree: xr.DataTree  # the groups of posterior.nc
    summary: Summary  # summary.json, as it was stored
    prcc: pd.DataFrame  # the rows of prcc.csv
    findings: list[Finding]  # those in the summary, whichever release wrote it

    def has(self, *kinds: Callable[..., Finding]) -> bool:
        """Return whether the run has a finding of any of these kinds."""
        return any(each.is_a(*kinds) for each in self.findings)

    @property
    def present(self) -> dict[str, StoredPresent]:
        """Each site's prevalence, or other watched measure, at `as_of`.

        This is empty for an equilibrium or periodic fit, whose report shows the fit to the surveys instead.
        """
        return {} if self.problem.regime.is_settled else self.summary.get("present", {})

    @property
    def stage(self) -> str:
        """The group that holds the run's draws: "posterior", or "prior" if nothing was fitted."""
        return "posterior" if "posterior" in self.tree.children else "prior"

    @property
    def is_usable(self) -> bool:
        """Whether the run fitted its data, and converged."""
        return self.stage == "posterior" and self.summary["converged"]

    @cached_property
    def draws(self) -> Draws:
        """The run's draws, with the chains end to end."""
        return draws_of_group(self.tree[self.stage])

    @cached_property
    def prior(self) -> Draws:
        """The draws from the prior."""
        return draws_of_group(self.tree["prior"])

    @cached_property
    def predictive(self) -> Draws:
        """The simulated and the expected value of each fitted row, by draw."""
        return draws_of_group(self.tree[f"{self.stage}_predictive"])

    @property
    def forms(self) -> list[str]:
        """The names of the forms of R0 that the run has."""
        return [form for form in R0_FORMS if form in self.draws]

    @property
    def to_persist(self) -> dict[str, Interval]:
        """By site, the R0 above which infection can persist. Mating raises it above 1; if not, this is empty."""
        by_site = self.summary.get("R0_to_persist", {})
        medians = [value["median"] for value in by_site.values()]
        return by_site if None not in medians and set(medians) != {1} else {}

    @property
    def last_form(self) -> str:
        """The name of the form of R0 that holds at the last observation."""
        return "R0_final" if "R0_final" in self.draws else "R0"

    @property
    def sites_without_positives(self) -> list[str]:
        """The sites at which no host was positive, and which may be free of infection."""
        problem = self.problem
        seen = {
            row.site
            for row, observed in zip(problem.observations.rows, problem.observations.values, strict=True)
            if observed > 0
        }
        return [site for site in self.summary.get("probability_free", {}) if site not in seen]

    def meaning(self, name: str) -> str:
        """Return what a parameter or another unknown means, or "" if nothing says."""
        if parameter := self.problem.model.parameters.get(name):
            return parameter.meaning
        if walk := next((walk for walk in self.problem.space.walks if walk.spread == name), None):
            return f"Size of the random change in a {walk.periods.name}"
        if self.problem.space.sampled_r0 == RELATIVE and name in _RELATIVE_MEANINGS:
            return _RELATIVE_MEANINGS[name]
        return _MEANINGS.get(name, "")

    def unit(self, name: str) -> str:
        """Return a parameter's unit, or "" if it has none."""
        parameter = self.problem.model.parameters.get(name)
        return parameter.unit if parameter else ""

    def in_words(self, name: str) -> str:
        """Return an unknown's meaning and name, to be used in the middle of a sentence."""
        meaning = self.meaning(name)
        return f"“{meaning}” ({name})" if meaning else name

    def plain_name(self, name: str) -> str:
        """Return an unknown's meaning as a noun phrase, or its name if it has none, for readers new to the model."""
        return noun_phrase(self.meaning(name)) or name

    def form_label(self, form: str) -> str:
        """Return a label for a form of R0, with the time that it refers to if R0 changes."""
        problem = self.problem
        if form == "R0_final":
            ends = {
                problem.clock.end_in_words(problem.design.last_span(site)[1])
                for site in range(len(problem.design.sites))
            }
            return f"R0 at {ends.pop()}" if len(ends) == 1 else "R0 at the last observation"
        if "R0_final" in self.forms:
            return f"{_FORM_LABELS[form]} at {problem.clock.in_words(0.0)}"
        return "R0 without treatment" if form == "R0" and problem.is_treated else _FORM_LABELS[form]

    def place(self, site: str) -> str:
        """Return a site's label, or "" if the survey names no sites."""
        label = self.problem.observations.site_label(site)
        return "" if label == DEFAULT_SITE else label

    @property
    def doubt(self) -> str:
        """The warning that every figure of the run must carry, or "" if there is none."""
        parts = ["Prior only: no data were fitted."] if self.stage == "prior" else []
        if self.stage == "posterior" and not self.summary["converged"]:
            parts.append("Not converged: do not use.")
        if self.problem.observations.provisional_sites:
            parts.append("Provisional data.")
        return " ".join(parts)

    @cached_property
    def row_scales(self) -> Float[np.ndarray, " rows"]:
        """The factor that converts each row's expectation to the units of its observed column.

        For example, it is the number examined for a row whose expectation is a prevalence.
        """
        return np.array(
            [(row.kind.size(row) or 1) / row.kind.weight(row) for row in self.problem.with_held_rows.observations.rows]
        )

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """The rows of fitted.csv: each with its median expected value and 95% predictive interval, in its own units."""
        parts = [self.predictive]
        if "predictions" in self.tree.children:  # ArviZ's group for the rows that were held out
            parts.append(draws_of_group(self.tree["predictions"]))
        simulated = np.hstack([part[OBSERVED] for part in parts])
        means = np.hstack([part["expected"] for part in parts])
        # A run of the prior, or an unfinished one, has not predicted its held-out rows.
        rows = self.problem.with_held_rows.observations.rows[: simulated.shape[1]]
        low, high = np.nanquantile(simulated, [0.025, 0.975], axis=0, method="inverted_cdf")
        expected = np.nanmedian(means, axis=0) * self.row_scales[: len(rows)]
        table = pd.DataFrame(records(rows)).convert_dtypes().assign(expected=expected, low=low, high=high)
        return (
            table.assign(held_out=np.arange(len(rows)) >= len(self.problem.observations.rows))
            if self.problem.observations.held_rows
            else table
        )

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The run's tables, by the stem of their CSV files. Each says so if its numbers must not be used."""
        tables = {"fitted": self.fitted, "prcc": self.prcc}
        if rows := self.summary.get("scenarios"):
            tables["scenarios"] = pd.DataFrame(keep_table_cells(rows))
        if areas := self.summary.get("areas"):
            tables["areas"] = pd.DataFrame(areas)
        return tables if self.is_usable else {name: x.assign(warning=self.doubt) for name, x in tables.items()}
