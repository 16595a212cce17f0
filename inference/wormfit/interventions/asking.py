"""`ask(posterior, query)`: the one path by which a question reaches a model, a run or a batch.

To add a question, write a frozen dataclass that derives from `SiteQuery`, and a frozen dataclass for its result. Its
`answer_at` sees one site at a time, and needs to know nothing of targets, workers or kept answers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Generic, TypeVar

from wormfit import cluster, progress
from wormfit.cluster import Executor
from wormfit.dynamics.xla import engine
from wormfit.interventions.answers import Answer, Answers, Result
from wormfit.interventions.caching import decode_answer, encode_answer
from wormfit.interventions.posterior import Posterior, SiteSource
from wormfit.interventions.site.site_posterior import SitePosterior

Reply = TypeVar("Reply")


class Query(ABC, Generic[Reply]):
    """A question about a whole posterior. Most questions are answered site by site, and derive from `SiteQuery`."""

    def check(self, posterior: Posterior) -> None:
        """Raise InputError if the question makes no sense for this posterior. No site has been read yet."""
        return

    @abstractmethod
    def answer(self, posterior: Posterior, spread: Executor | None) -> Reply:
        """Answer a question that has passed its `check`. Call `ask` rather than this."""


@progress.plan([progress.Stage("Answering", 1, main_bars=("Sites", "Optimising", "Simulating"))])
def ask(posterior: Posterior, query: Query[Reply], spread: Executor | None = None) -> Reply:
    """Answer a question about a model, a run or a batch. The sites go to the workers of `spread`, if there is one."""
    query.check(posterior)
    return query.answer(posterior, spread)


class SiteQuery(Query[Answers[Result]]):
    """A question that each site answers alone. Its `repr` must show all of it, as a batch keeps answers by that."""

    result_type: ClassVar[type | None] = None  # for reading a kept answer back; with None, a batch keeps no answers

    @abstractmethod
    def answer_at(self, site: SitePosterior) -> Answer[Result]:
        """Answer for one site. This may run on a worker, so it returns its findings and does not `tell` them."""

    def for_batch(self) -> "SiteQuery[Result]":
        """Return the question as a batch asks it, which need not compute anything that `shrink` drops."""
        return self

    def shrink(self, result: Result) -> Result:
        """Return a result without whatever is too bulky for a batch to keep for each of its sites."""
        return result

    def answer(self, posterior: Posterior, spread: Executor | None) -> Answers[Result]:
        """Answer at every site that has draws. An error at a site is raised, unless the site is one of a batch."""
        sites = [site for site in posterior.site_names if site not in posterior.unusable]
        if not posterior.is_batch:
            in_turn = _ask_sites(posterior, self, sites, spread or _in_this_process)
            outcomes = dict(progress.counted("Sites", in_turn, len(sites)))
            for site in sites:
                if isinstance(error := outcomes[site], BaseException):
                    raise error
        elif spread is not None:
            outcomes = _ask_batch(posterior, self, sites, spread)
        else:
            with cluster.connect(0, None) as without_workers:
                outcomes = _ask_batch(posterior, self, sites, without_workers)
        in_order = [(site, outcomes[site]) for site in sites]
        answers = {site: outcome for site, outcome in in_order if isinstance(outcome, Answer)}
        errors = {site: outcome for site, outcome in in_order if isinstance(outcome, BaseException)}
        return Answers(posterior, answers, errors)


def _in_this_process(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    """Run the tasks in turn, as a `Spread` that shows their own progress and stops at the first error."""
    for index, arguments in enumerate(tasks):
        yield index, function(*arguments)


@engine()
def _answer_at(query: SiteQuery[Result], source: SiteSource, should_shrink: bool) -> Answer[Result]:
    """Read one site and answer there. This is the task that a worker runs."""
    site = source.load()
    answer = (query.for_batch() if should_shrink else query).answer_at(site)
    results = [query.shrink(result) for result in answer.results] if should_shrink else answer.results
    assumptions = (finding.at(site.label) for finding in site.assumptions)
    return Answer(results, [*answer.findings, *assumptions], answer.result_errors)


def _ask_sites(
    posterior: Posterior, query: SiteQuery[Result], sites: list[str], spread: Executor
) -> Iterator[tuple[str, Answer[Result] | BaseException]]:
    """Yield each site's name with its answer or its error, in the order in which they finish."""
    if not sites:
        return
    tasks = ((query, posterior.source_of(site), posterior.is_batch) for site in sites)
    for index, outcome in spread(_answer_at, tasks):
        yield sites[index], outcome


def _ask_batch(
    posterior: Posterior, query: SiteQuery[Result], sites: list[str], spread: Executor
) -> dict[str, Answer[Result] | BaseException]:
    """Ask the sites that have no kept answer, and keep each answer as it comes, so that the question can resume."""
    if posterior.open_cache is None or query.result_type is None:
        return dict(_ask_sites(posterior, query, sites, spread))
    outcomes: dict[str, Answer[Result] | BaseException] = {}
    with posterior.open_cache(repr(query)) as cache:
        unanswered = [site for site in sites if site not in cache]
        with progress.bar("Sites", len(unanswered)) as advance:
            for site, outcome in _ask_sites(posterior, query, unanswered, spread):
                if isinstance(outcome, BaseException):
                    outcomes[site] = outcome
                else:
                    cache[site] = encode_answer(outcome)
                advance(1)
        # New answers are read back as well, so that a question gives the very same result when it is repeated.
        for site in sites:
            if site not in outcomes:
                outcomes[site] = decode_answer(cache[site], query.result_type)
    return outcomes
