"""`Posterior`: draws by site, which is what every question is asked of.

A model is one site with one draw. A run has all its sites in memory. A batch reads a site's draws only when a question
reaches that site, and keeps the answers. `api/targets.py` opens any of the three, and `asking.py` asks the questions.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

from wormfit.errors import bad, option
from wormfit.interventions.site.outlook import Outlook, study_outlook
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Scenario
from wormfit.spec.study import Study
from wormfit.types import JsonValue


class SiteSource(Protocol):
    """A site's posterior, or the means to read it. A source can be pickled and sent to a worker."""

    def load(self) -> SitePosterior:
        """Return the site's posterior."""


class AnswerCache(Protocol):
    """The answers that a batch has kept to one question, by site."""

    def __contains__(self, site: str) -> bool: ...

    def __getitem__(self, site: str) -> JsonValue: ...

    def __setitem__(self, site: str, answer: JsonValue) -> None: ...


@dataclass(frozen=True, eq=False)
class Posterior:
    """The sites of a model, a run or a batch, each with its draws."""

    model: Model
    study: Study | None  # None for a model that has not been fitted
    site_names: tuple[str, ...]  # a model's only site is named ""
    source_of: Callable[[str], SiteSource]  # takes the name of a site that is not `unusable`
    varied: tuple[str, ...] = ()  # the parameters that differ between draws, if that is known before a site is read
    doubt: str = ""  # why a run's figures must not be used, if they must not
    has_areas: bool = False  # whether its sites are areas

    # The remaining fields are for a batch. Its sites were fitted separately, so one may fail while the others stand.
    is_batch: bool = False
    unusable: Mapping[str, str] = field(default_factory=dict)  # by site: why it has no draws to use
    fit_doubts: Mapping[str, str] = field(default_factory=dict)  # by site: the warnings about its fit
    open_cache: Callable[[str], AbstractContextManager[AnswerCache]] | None = None  # takes a text naming a question

    @staticmethod
    def in_memory(sites: Sequence[SitePosterior], study: Study | None = None, doubt: str = "") -> "Posterior":
        """Gather the sites of a run with its study, or the only site of a model."""
        by_name = {site.name: site for site in sites}
        model = study.model if study else sites[0].model
        varied = tuple(sites[0].points) if sites else ()
        return Posterior(model, study, tuple(by_name), by_name.__getitem__, varied, doubt)

    @property
    def outlook(self) -> Outlook:
        """The study's goal and horizon, or the defaults for a model."""
        return study_outlook(self.study) if self.study else Outlook()

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """The study's scenarios or, if it lists none, the model's."""
        if self.study and self.study.scenarios:
            return dict(self.study.scenarios)
        return dict(self.model.scenarios)

    def require_one_site(self) -> None:
        """Raise InputError if there are several sites, for a question that is about one."""
        if len(self.site_names) > 1:
            fault = f"the {'batch' if self.is_batch else 'run'} has {len(self.site_names)} sites, and this is for one."
            raise bad(option("site"), fault, f"Choose one, as in {option('site', self.site_names[0])}.")

    def only_site(self) -> SitePosterior:
        """Return the posterior of the only site. Raise InputError if there are several."""
        self.require_one_site()
        return self.source_of(self.site_names[0]).load()
