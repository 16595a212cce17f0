"""What a question is asked of: a model, the sites of a run, or those of a batch."""

from functools import partial
from pathlib import Path
from typing import Any

from wormfit import cluster
from wormfit.api.arguments import model_or_run
from wormfit.api.doubts import warn_of_r0
from wormfit.dynamics import cautions
from wormfit.errors import bad, require_count, require_known, warn
from wormfit.interventions import setting
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.setting import Answer, Setting
from wormfit.runs.batches import remarks
from wormfit.runs.storage.folders import BATCH
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings
from wormfit.spec.study import Study
from wormfit.wording import listed


def is_batch(target: Any) -> bool:
    return isinstance(target, str | Path) and BATCH.is_one(Path(target))


def settings_of(
    target: Any, fixed: Settings | None, samples: int | None, usual: int, site: str | None = None
) -> tuple[list[Setting], Any]:
    """One for a model, or one for each site of a run; and the run's results."""
    subject = model_or_run(target, fixed)
    if isinstance(subject, Model):
        if site is not None:
            raise bad("--site", "a model has no sites.", "Drop --site, or give a run folder.")
        return [setting.of_model(warn_of_r0(subject))], None
    require_count("--samples", samples := usual if samples is None else samples, 1, 10**6)
    from wormfit.runs.run import results_of  # a model needs none of what opens a run

    results = results_of(subject)
    for message in cautions.of_inputs(results.problem.model):
        warn(message)
    if site is not None:
        require_known("--site", "site", site, results.problem.sites)
    every = setting.of_run(results.problem, results.draws, samples)
    return [each for each in every if site in (None, each.site)], results


def only(settings: list[Setting]) -> Setting:
    if len(settings) > 1:
        problem = f"the run has {len(settings)} sites, and this is for one."
        raise bad("--site", problem, f"Choose one, as in --site {settings[0].site}.")
    return settings[0]


class Subject:
    """Any of the three."""

    def __init__(
        self,
        target: Any,
        fixed: Settings | None,
        samples: int | None,
        usual: int,
        site: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> None:
        self.site, self.cluster, self.samples = (
            site,
            (workers or (None if scheduler else 0), scheduler),
            samples or usual,
        )
        self.settings, self.results, self.batch = list[Setting](), None, None
        cluster.check(workers, scheduler)
        if is_batch(target):
            from wormfit.runs.batches.stored import Batch

            if fixed:
                raise bad("--set", "a batch's parameters are those that it was fitted with.", "Drop --set.")
            require_count("--samples", usual if samples is None else samples, 1, 10**6)
            self.batch = Batch.opened(Path(target))
        elif workers or scheduler:
            raise bad("--workers" if workers else "--scheduler", "only a batch's sites are shared out.", "Drop it.")
        else:
            self.settings, self.results = settings_of(target, fixed, samples, usual, site)
        self.study: Study | None = (
            self.batch.inputs.study if self.batch else self.results and self.results.problem.study
        )
        self.model = self.study.model if self.study else self.settings[0].model
        self.doubt = self.results.doubt if self.results else ""  # for its figures
        self.notes: list[str] = []

    @property
    def outlook(self) -> Outlook:
        return Outlook(**self.study.outlook.model_dump()) if self.study else Outlook()

    def rows(self, work: "partial[Answer]") -> list[dict[str, Any]]:
        """Of every site, with its notes and doubts given as warnings. A batch keeps them under the work's keywords."""
        answers = self._of_batch(work) if self.batch else [work(each) for each in self.settings]
        self.notes = list(dict.fromkeys(note for answer in answers for note in answer.notes))
        if self.batch:
            by_site = {x.rows[0]["site"]: x.notes for x in answers if x.rows[0]["converged"]}
            self.notes = remarks.gathered(by_site, "Ask with --site to see one site's.")
        for note in self.notes:
            warn(note)
        for doubt in dict.fromkeys(doubt for answer in answers for doubt in answer.doubts):
            warn(doubt, untrusted=True)
        return [row for answer in answers for row in answer.rows]

    def _of_batch(self, work: "partial[Answer]") -> list[Answer]:
        assert self.batch
        with cluster.connect(*self.cluster) as spread:
            found = self.batch.ask(work, [work.func.__name__, repr(work.keywords)], self.samples, self.site, spread)
        firsts = {site: answer.rows[0] for site, answer in found.items()}
        if doubted := [site for site, row in firsts.items() if row["converged"] and row["doubts"]]:
            warn(f"The fits of {listed(doubted, 5)} have warnings, which their rows carry in `doubts`.")
        if failed := [site for site, row in firsts.items() if not row["converged"]]:
            warn(f"There is no answer for {listed(failed, 5)}: the column `doubts` says why.", untrusted=True)
        return list(found.values())
