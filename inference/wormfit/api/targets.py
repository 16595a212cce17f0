"""What a question is asked of: a model, the sites of a run, or those of a batch."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from wormfit import cluster
from wormfit.api.arguments import model_or_run
from wormfit.api.doubts import warn_of_answers, warn_of_r0
from wormfit.dynamics import cautions
from wormfit.errors import bad, require_count, require_known
from wormfit.findings.finding import tell
from wormfit.interventions import outlook, setting, today
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.setting import Answer, Setting
from wormfit.interventions.today import AsOf
from wormfit.runs.inputs import checked_seed
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings
from wormfit.spec.study import Study
from wormfit.spec.times import Moment
from wormfit.store.folders import BATCH


def is_batch(target: Any) -> bool:
    return isinstance(target, str | Path) and BATCH.is_one(Path(target))


def settings_of(
    target: Any,
    fixed: Settings | None,
    samples: int | None,
    usual: int,
    site: str | None = None,
    as_of: Moment | None = None,
) -> tuple[list[Setting], Any]:
    """One for a model, or one for each site of a run; and the run's results."""
    subject = model_or_run(target, fixed)
    if isinstance(subject, Model):
        if site is not None:
            raise bad("--site", "a model has no sites.", "Drop --site, or give a run folder.")
        return [setting.of_model(warn_of_r0(subject), AsOf(as_of))], None
    require_count("--samples", samples := usual if samples is None else samples, 1, 10**6)
    from wormfit.runs.run import results_of  # a model needs none of what opens a run

    results = results_of(subject)
    tell(*cautions.of_inputs(results.problem.model))
    if site is not None:
        require_known("--site", "site", site, results.problem.sites)
    problem = results.problem
    every = setting.of_run(problem, results.draws, samples, today.of_study(problem.study, problem.given, as_of))
    return [each for each in every if site in (None, each.site)], results


def only(settings: list[Setting]) -> Setting:
    if len(settings) > 1:
        problem = f"the run has {len(settings)} sites, and this is for one."
        raise bad("--site", problem, f"Choose one, as in --site {settings[0].site}.")
    return settings[0]


class Subject:
    """A model, a run or a batch. Use it in a `with` block, for which a batch's folder stays locked."""

    def __init__(
        self,
        target: Any,
        fixed: Settings | None,
        samples: int | None,
        usual: int,
        site: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        as_of: Moment | None = None,
    ) -> None:
        self.site, self.samples, self.as_of = site, samples or usual, today.stated(as_of)
        self.cluster = workers or (None if scheduler else 0), scheduler
        self.settings, self.results, self.batch = list[Setting](), None, None
        cluster.check(workers, scheduler)
        with ExitStack() as held:
            if is_batch(target):
                from wormfit.runs.batches.stored import Batch

                if fixed:
                    raise bad("--set", "a batch's parameters are those that it was fitted with.", "Drop --set.")
                require_count("--samples", usual if samples is None else samples, 1, 10**6)
                held.enter_context(BATCH.locked(target))
                self.batch = Batch.opened(Path(target))
            elif workers or scheduler:
                raise bad("--workers" if workers else "--scheduler", "only a batch's sites are shared out.", "Drop it.")
            else:
                self.settings, self.results = settings_of(target, fixed, samples, usual, site, self.as_of)
            self._held = held.pop_all()
        self.study: Study | None = (
            self.batch.inputs.study if self.batch else self.results and self.results.problem.study
        )
        self.model = self.study.model if self.study else self.settings[0].model
        self.doubt = self.results.doubt if self.results else ""  # for its figures

    def __enter__(self) -> "Subject":
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    @property
    def outlook(self) -> Outlook:
        return outlook.of_study(self.study) if self.study else Outlook()

    def seed(self, given: int | None) -> int:
        """Return the seed that is given, or else the fit's, so that a question repeats what the fit itself answered."""
        return checked_seed(self.study.sampler.seed if given is None and self.study else given)

    def rows(self, work: "partial[Answer]") -> list[dict[str, Any]]:
        """Return the rows of every site, and give its findings as warnings."""
        if self.batch:
            from wormfit.runs.batches.stored import Question

            with cluster.connect(*self.cluster) as spread:
                return self.batch.ask(Question(work, self.samples, self.as_of), self.site, spread)[0]
        answers = [work(each) for each in self.settings]
        warn_of_answers(answers)
        return [row for answer in answers for row in answer.rows]
