"""The `Inputs` of a fit: a study with its surveys, its history of rounds and its site values, already read.

`tables.py` builds them from a study's files. `runs/inputs.py` does so from what a user passes, and
`store/stored_inputs.py` from the folder of a run or a batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from wormfit.assembly import ambiguities, bare_years, villages
from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.errors import bad, option, require_known
from wormfit.findings.finding import Finding
from wormfit.geography.areas import AREA
from wormfit.observations.row import Row
from wormfit.spec import files, times
from wormfit.spec.events.attendance import ADHERENCE
from wormfit.spec.model_file import with_attendance
from wormfit.spec.study import SiteValues, Study
from wormfit.surveys.options import Options
from wormfit.surveys.others.history import History, read_history
from wormfit.surveys.others.history_sites import SurveyedPlaces
from wormfit.surveys.others.site_values import SiteValueTable
from wormfit.surveys.spelling import AS_KEYWORDS, Spelling
from wormfit.surveys.survey import Survey

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "files.PathLike | pd.DataFrame"  # a file, the name of a bundled table, or the table itself

DEFAULT_SEED = 1
# The rules by which inputs are read have changed between releases, though the format of the files has not.
# A stored folder names the revision that it was fitted with, and one that names none has revision 1.
REVISION = 5


@dataclass(frozen=True)
class Inputs:
    """Everything that a fit depends on. The `study` holds what is used of the history and the site values."""

    study: Study
    surveys: tuple[Survey, ...]
    history: History | None = None  # the table of rounds, as it was read
    revision: int = REVISION
    sites: SiteValueTable | None = None  # the table of site values, as it was read

    @property
    def seed(self) -> int:
        """The seed of the fit's random numbers."""
        return DEFAULT_SEED if self.study.sampler.seed is None else self.study.sampler.seed

    @property
    def findings(self) -> list[Finding]:
        """The findings that arose while the history and the study were read."""
        return [*(self.history.findings if self.history else ()), *self.study.findings]

    @property
    def rows(self) -> list[Row]:
        """The rows of all the surveys, in order."""
        return [row for survey in self.surveys for row in survey.rows]

    @property
    def reading(self) -> list[str]:
        """A sentence for each table, which says how it was read."""
        tables = (*self.surveys, self.history, self.sites)
        return [*(table.reading for table in tables if table), *(self.study.areas.reading if self.study.areas else ())]

    def problem(self) -> Problem:
        """Pose the statistical problem of fitting the study to all the rows together."""
        return pose(self.study, self.rows)

    def with_village_counts(self) -> "Inputs":
        """Count each site's surveyed villages, where the surveys name them and the study gives no number."""
        named: dict[str, frozenset[str]] = {}
        for survey in self.surveys:
            for site, names in survey.villages.items():
                named[site] = named.get(site, frozenset()) | names
        sites = dict.fromkeys(row.site for row in self.rows)
        unreadable = {site for survey in self.surveys for site in survey.spoilt}
        for site in sorted(self.study.villages.keys() - sites.keys() - unreadable):
            require_known(f"{self.study.name}: villages", "site", site, sites)
        counts = {site: len(named[site]) for site in sites if site in named}
        return replace(self, study=replace(self.study, villages=counts | dict(self.study.villages)))

    def with_site_values(self, table: SiteValueTable | None) -> "Inputs":
        """Match a table of site values, if there is one, to the surveyed sites."""
        if table is None:
            return self
        first_rows = {row.site: row.where for row in reversed(self.rows)}
        return replace(
            self.with_values_by_site(table.values_for(first_rows, self.areas_by_heading().values())), sites=table
        )

    def with_values_by_site(self, values: SiteValues) -> "Inputs":
        """Give the study these site values, and its model the groups of attendance that they need."""
        adherences = [each for site in values.values() if isinstance(each := site.get(ADHERENCE), float)]
        model = with_attendance(self.study.model, {ADHERENCE: max(adherences)} if adherences else {})
        return replace(self, study=replace(self.study, model=model, site_values=dict(sorted(values.items()))))

    def with_history(
        self,
        source: "TableSource | None",
        options: Options | None = None,
        keep_empty_rounds: bool = False,
        spelling: Spelling = AS_KEYWORDS,
    ) -> "Inputs":
        """Read a history of rounds, if there is one, and match it to the surveyed sites.

        A stored run needs `keep_empty_rounds`, because revision 1 counted its origin from rounds of no coverage too.
        `spelling` writes the reader's options in error messages, as the user gave them.
        """
        if source is None:
            return self
        if isinstance(source, str | Path):
            source = files.find("history", source)
        sites: list[str] = []
        for survey in self.surveys:
            sites += [*(row.site for row in survey.rows), *survey.spoilt]
        is_selection = any(survey.is_selection for survey in self.surveys)
        areas = self.study.areas
        places = SurveyedPlaces(
            tuple(dict.fromkeys(sites)),
            self.areas_by_heading(),
            is_selection,
            other_places=areas.names if areas else (),
            are_all_known=bool(areas and areas.shapes),
            keeps_elsewhere=self.study.reaches_new_sites,
        )
        history = read_history(source, self.study.model, places, options, spelling)
        self._require_one_clock(history)
        rounds = history.rows if keep_empty_rounds else history.rounds
        return replace(
            self, study=replace(self.study, history=rounds, history_elsewhere=history.elsewhere), history=history
        )

    def with_ambiguities_resolved(
        self, survey_options: Sequence[Options], history_options: Options, spelling: Spelling = AS_KEYWORDS
    ) -> "Inputs":
        """Write the user's answers and our defaults into the rows and the study, or raise an error that asks.

        The inputs of a stored folder have been through this step already.
        """
        bare_years.require_unambiguous(self.study, self.rows)
        answers = [{**history_options.assume, **options.assume} for options in survey_options]
        study, surveys = ambiguities.resolve(self.study, self.surveys, answers, spelling)
        if any(map(villages.has_several_villages, surveys)):
            study = villages.with_default_prior(study)
        return replace(self, study=study, surveys=surveys)

    def holding_out(self, moment: times.Moment | None) -> "Inputs":
        """Leave the rows from a date or model time on out of the fit.

        Where no row has a model time, a number that could be a year is read as one.
        """
        if moment is None:
            return self
        moment = times.moment_of(moment, option("hold_out"))
        if times.is_usual_year(moment) and all(row.time is None for row in self.rows):
            moment = f"{moment:.0f}"
        elif times.is_bare_year(moment) and not bare_years.has_calendar(self.study, self.rows):
            moment = float(moment)  # type: ignore[arg-type]
        days = times.days_of(moment)
        return replace(self, study=replace(self.study, hold_out=days[0] if days else moment))

    def with_sampler(self, **settings: int | bool | None) -> "Inputs":
        """Override the study's sampler settings with those of these that are neither None nor False."""
        chosen = {name: value for name, value in settings.items() if value is not None and value is not False}
        sampler = replace(self.study.sampler, **chosen)  # type: ignore[arg-type]
        return replace(self, study=replace(self.study, sampler=sampler))

    def areas_by_heading(self) -> dict[str, dict[str, str]]:
        """Return each site's area, by the heading of the survey's column that names such areas."""
        areas: dict[str, dict[str, str]] = {}
        for survey in self.surveys:
            for heading, area_of_site in survey.areas.items():
                areas.setdefault(heading, {}).update(area_of_site)
        return areas | ({AREA: dict(self.study.areas.area_of_site)} if self.study.areas else {})

    def _require_one_clock(self, history: History) -> None:
        """Raise if one table has dates and the other model times, and no origin relates the two."""
        if self.study.origin or self.study.model.origin or not history.rounds:
            return
        timed = next((each for each in history.rounds if isinstance(each.first, float)), None)
        if timed and any(row.start for row in self.rows):
            where, fault = timed.where, "the round has a model `time`, and the survey has dates."
        elif not timed and any(row.time is not None for row in self.rows):
            where, fault = history.rounds[0].where, "the round has a date, and the survey has a model `time`."
        else:
            return
        remedy = f"Give both a `date` or a `year`; or say when time 0 is, with {option('origin')} or `origin`."
        raise bad(where, fault, remedy)
