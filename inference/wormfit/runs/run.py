"""`Run`, the finished fit that users hold, with the functions that load it, save it and open it for an analysis."""

import html
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from wormfit import keywords, progress
from wormfit.assembly.inputs import Inputs
from wormfit.cluster import Executor
from wormfit.errors import bad, option, require_count, require_known
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.report.results import Results
from wormfit.runs.inputs import generator
from wormfit.runs.results import caveats
from wormfit.runs.results.surviving import describe_failure
from wormfit.sensitivity import analysis
from wormfit.sensitivity.outputs import Output, default_outputs
from wormfit.serialise import to_json_value
from wormfit.spec import limits
from wormfit.spec.files import PathLike
from wormfit.store import stored_findings, upgrades
from wormfit.store.folders import RUN
from wormfit.store.originals import Originals, originals_to_write
from wormfit.store.run_folder import StoredRun, read_run, write_files
from wormfit.types import Summary

if TYPE_CHECKING:
    import pymc as pm

_FRAME = "width: 100%; height: 42rem; border: 0"


class Run:
    """A fitted study. `wormfit.fit`, `wormfit.run` and `wormfit.load` return one.

    Its attributes `inputs`, `results` and `originals` are for wormfit's own analyses, and may change between releases.
    """

    def __init__(self, inputs: Inputs, results: Results, originals: Originals) -> None:
        self.inputs, self.results, self.originals = inputs, results, originals

    @property
    def posterior(self) -> xr.DataTree:
        """The groups of posterior.nc, as ArviZ reads them."""
        return self.results.tree

    @property
    def summary(self) -> Summary:
        """The content of summary.json."""
        return self.results.summary

    @property
    def fitted(self) -> pd.DataFrame:
        """The rows of fitted.csv."""
        return self.results.fitted.copy()

    @keywords.refuse_unknown
    def prcc(
        self,
        design: str = "posterior",
        *,
        output: str | None = None,
        samples: int | None = None,
        vary: Sequence[str] | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Compute PRCC on the run's draws. With no argument but the design, return the rows that the run stored.

        Args:
            design: "posterior" or "joint".
            output: What to explain: R0, a compartment or a measure.
            samples: The size of the design.
            vary: The parameters to vary; by default, all that have a range or a prior.
            seed: The seed of the random numbers; 1 by default.

        Returns:
            A row for each site and parameter.

        Examples:
            >>> run.prcc("joint")
        """
        prcc = sensitivity_of(self, design, output, None, samples, vary, seed)
        tell(*prcc.findings, *prcc.unsolved)
        return prcc.rows

    def pymc_model(self) -> "pm.Model":
        """Return the PyMC model that was sampled. This switches JAX to 64-bit floats, which the model needs."""
        import jax

        from wormfit.bayes.fit import prepare
        from wormfit.bayes.model import pymc_model

        jax.config.update("jax_enable_x64", True)
        plan = prepare(self.results.problem, np.random.default_rng(self.inputs.seed))
        if "solver" in self.summary:
            plan = plan.as_recorded(self.summary["solver"])
        return pymc_model.build_pymc_model(plan.problem, plan.expectation, plan.longest_step)

    @keywords.refuse_unknown
    def save(self, folder: PathLike, force: bool = False, keep_originals: bool = False) -> Path:
        """Write the run folder, whole or not at all.

        Args:
            folder: Where to write it.
            force: Replace what an earlier call wrote.
            keep_originals: Also copy the files as they were given, which may hold personal data.

        Returns:
            The folder's path.

        Examples:
            >>> run.save("runs/mine")
        """
        with RUN.locked(folder):
            originals = originals_to_write(self.originals, keep_originals, folder)
            self.results = write_run(StoredRun(self.inputs, self.results, originals), folder, force)
        return Path(folder)

    def __str__(self) -> str:
        from wormfit.report.pages.run_parts import effects  # slow to import
        from wormfit.report.pages.run_parts.headline import headline_numbers, run_verdict  # slow to import
        from wormfit.report.pages.run_parts.main_answer import main_answer  # slow to import

        numbers = [f"  {label}: {value} ({detail})" for label, value, detail in headline_numbers(self.results, most=20)]
        if (reason := self.summary.get("no_R0")) and self.results.problem.model.flows:
            numbers.append(f"  R0: none. {reason}")
        numbers += (f"  {sentence}" for sentence in effects.effect_sentences(self.results))
        answer = [main_answer(self.results)] if self.results.is_usable else []
        return "\n".join([self.summary["title"], *answer, *numbers, run_verdict(self.results)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        """Return the report for a notebook, in a frame so that the styles of the two stay apart."""
        from wormfit.report.pages.run_page import build_run_page  # slow to import

        page = html.escape(build_run_page(self.results).html())
        return f'<iframe title="wormfit report" sandbox style="{_FRAME}" srcdoc="{page}"></iframe>'


def write_run(run: StoredRun, folder: PathLike, force: bool, with_report: bool = True) -> Results:
    """Write a run's folder, and return the results as they were written.

    If the report cannot be drawn, the run is still written, with a finding that says so.
    """
    from wormfit.report.handover.writing import write_report  # slow to import
    from wormfit.report.pages.run_page import build_run_page

    results = run.results
    with RUN.writing(folder, force) as staging, progress.bar("Writing the run"):
        try:
            if with_report:
                write_report(build_run_page(results), staging)
        except OSError:
            raise
        except Exception as error:
            findings = [describe_failure("The report", error), *results.findings]
            summary = results.summary | to_json_value(stored_findings.summary_entries(findings))
            results = replace(results, summary=summary, findings=findings)
        write_files(staging, run._replace(results=results))
    return results


def results_of(run: Run, name: str = "This run") -> Results:
    """Return a run's results for an analysis, and warn again of any reason to doubt the run, under its `name`."""
    results = run.results
    if results.stage == "prior":
        tell(about_runs.run_of_priors(name))
    elif not results.summary["converged"]:
        tell(about_runs.run_not_converged(name))
    if results.has(about_runs.run_unfinished):
        tell(about_runs.run_unfinished())
    if reason := upgrades.why_outdated(results.problem, run.inputs.revision):
        tell(about_runs.run_outdated(name, reason))
    tell(*caveats.provisional(results.problem))
    return results


def sensitivity_of(
    run: Run,
    design: str,
    output: str | None,
    times: Float[np.ndarray, " times"] | None,
    samples: int | None,
    vary: Sequence[str] | None,
    seed: int | None,
    afresh: bool = False,
    executor: Executor | None = None,
) -> analysis.PrccAnalysis:
    """Return the PRCC of one output of a run. `Run.prcc` describes the arguments.

    The rows that the run stored are returned if they answer the question, unless `afresh` asks for a new computation.
    """
    require_known(option("design"), "design for a run", design, analysis.RUN_DESIGNS)
    if design == "joint" and samples is not None:
        raise bad(
            option("samples"),
            "the joint design uses all the posterior draws unchanged.",
            f"Drop {option('samples')}.",
        )
    results = results_of(run)
    problem, prcc = results.problem, results.prcc
    usual = default_outputs(problem, results.draws)
    output = output or usual[0].name
    stored_rows = prcc[(prcc["design"] == design) & (prcc["output"] == output)].reset_index(drop=True)
    has_defaults = all(argument is None for argument in (times, samples, vary, seed))
    if len(stored_rows) and has_defaults and not afresh:
        return analysis.PrccAnalysis(stored_rows, stored_findings.of_prcc(results.summary, design))

    if samples is None:
        samples = analysis.SAMPLES
    require_count(option("samples"), samples, 10, limits.SAMPLES)
    if times is None:
        times = next((each.times for each in usual if each.name == output), None)
    last_time = problem.design.last_time(0) if "R0_final" in results.draws else None
    wanted = Output(problem.model, output, times, last_time, executor)
    return analysis.analyse_run(problem, results.draws, wanted, design, vary, samples, generator(seed))


def load(folder: PathLike) -> Run:
    """Open a run folder.

    Args:
        folder: What `run` or `fit` wrote.

    Returns:
        The run.

    Examples:
        >>> wormfit.load("runs/italy").fitted
    """
    return Run(*read_run(Path(folder)))
