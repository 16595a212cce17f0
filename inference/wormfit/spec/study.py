"""The `Study` class: a model with a study's changes made, its surveys' names, and how to fit it.

`study_file.py` builds a study from a file. The surveys, the history and the site values are only named here, and
`runs/inputs.py` reads them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wormfit.errors import bad, require_count
from wormfit.findings.finding import Finding
from wormfit.spec import files, imported, limits, schema
from wormfit.spec.events.rounds import Round
from wormfit.spec.files import Original
from wormfit.spec.formulas import Formula
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter, Scenario
from wormfit.spec.priors import Prior
from wormfit.spec.rules.published import PublishedTable
from wormfit.spec.times import Moment

if TYPE_CHECKING:
    from wormfit.geography.areas import Areas

# Parameters of the observations, not of the life cycle, with their least and greatest values.
OBSERVATION_PARAMETERS = {
    "dispersion": (0.0, float("inf")),
    "sensitivity": (0.0, 1.0),
    "specificity": (0.0, 1.0),
    "reporting": (0.0, 1.0),
    "clustering": (0.0, 1.0),
    "host_correlation": (0.0, 1.0),
}
RELATIVE = "R0_relative"  # R0 over R0_to_persist
R0_PRIORS = ("R0", "R0_averaged", RELATIVE, "R0_spread")
VILLAGE_CLUSTERING = "village_clustering"  # a prior for `clustering`, in fits where a site has several villages
StudyLike = files.PathLike | Mapping[str, Any]  # a file, a bundled name, or a dict with a file's keys
SiteValues = Mapping[str, Mapping[str, float | str]]  # by site: its known parameters, and its covariates
_SAMPLER_LIMITS = {"seed": (0, limits.SEED), "draws": (4, 1_000_000), "tune": (10, 1_000_000), "chains": (1, 64)}


@dataclass(frozen=True)
class Sampler:
    """The sampler's settings. None leaves the choice to wormfit."""

    seed: int | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    prior_only: bool = False

    def __post_init__(self) -> None:
        for name, (least, most) in _SAMPLER_LIMITS.items():
            if (count := getattr(self, name)) is not None:
                require_count(name, count, least, most)


@dataclass(frozen=True, eq=False)
class Study:
    """Everything that defines a fit: the model, the data's sources, the priors and the settings."""

    name: str
    title: str
    model: Model  # with the study's changes, priors and fixed values applied
    surveys: tuple[schema.SurveyTable, ...]
    path: Path | None  # the study file, from whose folder relative paths start
    regime: str | None  # equilibrium, periodic or trajectory; None leaves the choice to wormfit
    origin: date | None  # the date of t = 0, if the study states it
    caveats: tuple[str, ...]
    by_site: tuple[str, ...]  # the parameters that are estimated separately at each site
    pooling: str  # "none", or "partial" if the sites' R0 come from a common distribution
    prior_free: float  # the prior probability that a site is free of infection
    observation: Mapping[str, Parameter]  # the parameters of the observations that are fixed or have a prior
    r0_priors: Mapping[str, Prior]  # by the names in `R0_PRIORS`
    scale: str | None  # the model's scale parameter, or None if the study fixes it or gives it a prior
    sampler: Sampler
    published_season: schema.SeasonTable | None
    scenarios: Mapping[str, Scenario]
    outlook: schema.OutlookTable
    document: Mapping[str, Any]  # the content, valid as a `schema.StudyFile`, less what has been folded into the model
    originals: tuple[Original, ...]  # the files that the study and its model were read from
    findings: tuple[Finding, ...] = ()
    start: str | None = None  # whether a trajectory starts from the "initial" state or a "settled" one
    hold_out: Moment | None = None  # the time from which rows are predicted rather than fitted
    history_table: schema.FileTable | None = None
    history: tuple[Round, ...] | None = None  # the rounds in `history_table` once that is read; there may be none
    formulas: Mapping[str, Formula] = field(default_factory=dict)  # the effects, by the quantity that they act on
    effect_priors: Mapping[str, Prior] = field(default_factory=dict)  # by any name of a term
    site_values_table: schema.FileTable | None = None
    site_values: SiteValues = field(default_factory=dict)  # the content of `site_values_table` once that is read
    villages: Mapping[str, int] = field(default_factory=dict)  # the number surveyed at each site, where that is known
    village_clustering: Prior | None = None
    published: tuple[PublishedTable, ...] = ()  # figures that are compared with the fit, and not fitted
    changing_columns: frozenset[str] = frozenset()  # of the formulas: those found to change over time within a site
    covariates_until: Moment | None = None  # a backtest's origin, from which covariates hold their last earlier value
    areas_table: schema.AreasTable | None = None
    areas: "Areas | None" = None  # the content of `areas_table` once that is read
    history_elsewhere_table: schema.FileTable | None = None
    history_elsewhere: tuple[Round, ...] = ()  # of whole areas and unsurveyed places; see `surveys/others/elsewhere.py`

    @property
    def has_field(self) -> bool:
        """Whether any formula has a spatial effect."""
        return any(formula.has_field for formula in self.formulas.values())

    @property
    def uses_coordinates(self) -> bool:
        """Whether the sites' coordinates are needed, or may be."""
        table = self.areas_table
        return self.has_field or bool(table and (table.file or table.stored))

    @property
    def reaches_new_sites(self) -> bool:
        """Whether a fit may say something about places that were not surveyed."""
        has_effects = any(formula.tells_sites_apart for formula in self.formulas.values())
        return has_effects or self.pooling != "none" or self.areas_table is not None

    @property
    def split_by(self) -> list[str]:
        """The columns whose values tell populations apart, even where they could be read as changing over time."""
        return list(self.document.get("split_by", ()))

    @property
    def input_covariates(self) -> set[str]:
        """The inputs of the model that the formulas use as covariates."""
        terms = (term for formula in self.formulas.values() for term in formula.terms)
        return {factor.column for term in terms for factor in term if factor.column in self.model.inputs} - {
            *self.split_by
        }

    @property
    def changing_covariates(self) -> set[str]:
        """The covariates of the formulas that change over time, whether they are inputs or columns."""
        return self.input_covariates | self.changing_columns

    @property
    def formulas_over_time(self) -> dict[str, Formula]:
        """The formulas that have a random walk, or a covariate that changes over time."""
        changing = self.changing_covariates
        return {name: each for name, each in self.formulas.items() if each.walks or each.terms_over_time(changing)}

    def with_clustering_for(self, sites: Iterable[str]) -> "Study":
        """Give `clustering` the prior `village_clustering`, if it has no other and a site has several villages."""
        prior = self.village_clustering
        if prior is None or "clustering" in self.observation or all(self.villages.get(x, 1) < 2 for x in sites):
            return self
        clustering = Parameter(float(prior.quantile(0.5)), prior=prior)
        return replace(self, observation={**self.observation, "clustering": clustering})

    @cached_property
    def has_imports(self) -> bool:
        """Whether any infection is imported at any site, or may be according to a prior or a formula."""
        model = self.model
        estimated = [name for name, parameter in model.parameters.items() if parameter.prior]
        by_site = self.parameters_among(next(iter(self.site_values.values()), {}))
        return imported.has_imports(model, [*estimated, *self.formulas, *by_site])

    def parameters_among(self, columns: Iterable[str]) -> dict[str, str]:
        """Return each parameter that one of these columns of site values gives, with the name of that column."""
        known = {*self.model.parameters, *self.model.tables, *OBSERVATION_PARAMETERS}
        return self.model.by_entry({name: name for name in columns if name in known}, self.name)

    @cached_property
    def _histories(self) -> dict[str | None, list[Round]]:
        """The history's rounds by site. Those under None apply to every site."""
        by_site: dict[str | None, list[Round]] = {}
        for series in self.history or ():
            by_site.setdefault(series.site, []).append(series)
        return by_site

    def history_at(self, site: str) -> tuple[Round, ...]:
        """Return the rounds of the history that apply to a site."""
        return (*self._histories.get(None, ()), *self._histories.get(site, ()))

    def rounds_at(self, site: str) -> tuple[Round, ...]:
        """Return all of a site's rounds: the model's own, and then the history's."""
        return (*self.model.rounds, *self.history_at(site))

    def of_site(self, site: str) -> "Study":
        """Return the study without the other sites' rounds and values, and without its areas."""
        return replace(
            self,
            history=None if self.history is None else self.history_at(site),
            site_values={site: self.site_values[site]} if self.site_values else {},
            villages={site: self.villages[site]} if site in self.villages else {},
            areas=None,
            history_elsewhere=(),
        )


def require_within(where: str, parameter: Parameter, least: float, most: float) -> None:
    """Raise InputError unless a parameter's value, or the support of its prior, is from `least` to `most`."""
    low, high = parameter.prior.support if parameter.prior else (parameter.value, parameter.value)
    if low < least or high > most:
        actual = f"its prior covers {low:g} to {high:g}" if parameter.prior else f"got {low:g}"
        remedy = "Correct the value. A prior can be truncated with `lower` and `upper`."
        raise bad(where, f"{actual}, expected {least:g} to {most:g}.", remedy)
