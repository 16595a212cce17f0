"""A finished run, in memory and in its folder."""

import html
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from wormfit import keywords, progress
from wormfit.cluster import Spread
from wormfit.errors import InputError, bad, require_count, require_known
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.interventions.scenarios import for_a_table
from wormfit.report.pages import effects
from wormfit.report.pages.headline import answers, verdict
from wormfit.report.pages.run_page import run_page
from wormfit.report.results import PRCC_COLUMNS, Results
from wormfit.runs import inputs as storing
from wormfit.runs.inputs import Inputs
from wormfit.runs.results import caveats
from wormfit.runs.results.surviving import failure
from wormfit.sensitivity import analysis
from wormfit.sensitivity.outputs import Output, usual_outputs
from wormfit.serialise import csv_text, json_text, to_json_value
from wormfit.spec import limits
from wormfit.spec.files import FORMAT, PathLike
from wormfit.store import stored_findings, stored_inputs, upgrades
from wormfit.store.folders import RUN
from wormfit.store.stored_inputs import Originals
from wormfit.surveys.notation.cell import unguarded
from wormfit.types import Summary

_FRAME = "width: 100%; height: 42rem; border: 0"


class Run:
    """A fitted study. `wormfit.fit`, `wormfit.run` and `wormfit.load` return one."""

    def __init__(self, inputs: Inputs, results: Results, originals: Originals) -> None:
        self._inputs, self._results, self._originals = inputs, results, originals

    @property
    def posterior(self) -> xr.DataTree:
        """The groups of posterior.nc, as ArviZ reads them."""
        return self._results.tree

    @property
    def summary(self) -> Summary:
        """The content of summary.json."""
        return cast(Summary, self._results.summary)

    @property
    def fitted(self) -> pd.DataFrame:
        """The rows of fitted.csv."""
        return self._results.fitted.copy()

    @keywords.checked
    def prcc(
        self,
        design: str = "posterior",
        *,
        output: str | None = None,
        samples: int | None = None,
        vary: Sequence[str] | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """PRCC on the run's draws. With no argument but the design, these are the rows that the run stored.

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
        found = sensitivity_of(self, design, output, None, samples, vary, seed)
        tell(*found.findings, *found.unsolved)
        return found.rows

    def pymc_model(self) -> Any:
        """The `pm.Model` that was sampled. It switches JAX to 64-bit floats, which the model needs."""
        import jax

        from wormfit.bayes.fit import prepare
        from wormfit.bayes.model import pymc_model

        jax.config.update("jax_enable_x64", True)
        plan = prepare(self._results.problem, np.random.default_rng(self._inputs.seed))
        plan = plan.as_recorded(self.summary.get("solver", {}))
        return pymc_model.build(plan.expectation, plan.longest)

    @keywords.checked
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
            write_run(self._inputs, self._results, to_copy(self._originals, keep_originals, folder), folder, force)
        return Path(folder)

    def __str__(self) -> str:
        numbers = [f"  {label}: {value} ({detail})" for label, value, detail in answers(self._results, most=20)]
        if (reason := self.summary.get("no_R0")) and self._results.problem.model.flows:
            numbers.append(f"  R0: none. {reason}")
        numbers += (f"  {sentence}" for sentence in effects.in_words(self._results))
        return "\n".join([self.summary["title"], *numbers, verdict(self._results)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        """The report, in a frame so that its styles and the notebook's stay apart."""
        page = html.escape(run_page(self._results).html())
        return f'<iframe title="wormfit report" sandbox style="{_FRAME}" srcdoc="{page}"></iframe>'


def to_copy(originals: Originals, is_wanted: bool, folder: PathLike) -> Originals:
    """Return the originals to write in a folder: with copies if they are wanted, or are there already."""
    return originals.kept(is_wanted or stored_inputs.stored_originals(Path(folder).expanduser()) == originals)


def write_run(
    inputs: Inputs, results: Results, originals: Originals, folder: PathLike, force: bool, report: bool = True
) -> None:
    """A report that cannot be drawn becomes a finding in the summary."""
    with RUN.writing(folder, force) as staging, progress.bar("Writing the run"):
        try:
            if report:
                run_page(results).write(staging)
        except OSError:
            raise
        except Exception as error:
            results.findings.insert(0, failure("The report", error))
            results.summary.update(to_json_value(stored_findings.summary_entries(results.findings)))
        # HDF5 can crash the process when a write fails, so it writes to memory.
        results.tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
        (staging / "posterior.nc").write_bytes(content.getvalue())
        texts = {
            "summary.json": json_text(results.summary),
            "fitted.csv": csv_text(results.fitted),
            "prcc.csv": csv_text(results.prcc),
        }
        if rows := results.summary.get("scenarios"):
            texts["scenarios.csv"] = csv_text(pd.DataFrame(for_a_table(rows)))
        for name, text in texts.items():
            (staging / name).write_text(text, encoding="utf-8")
        record = {"format": FORMAT, "revision": inputs.revision, "seed": inputs.seed}
        record["versions"] = results.summary["versions"]
        stored_inputs.write(inputs, results.problem.given, originals, ("run.json", record), staging / "inputs")


def results_of(run: Run, name: str = "This run") -> Results:
    """For analyses of a run, each of which must repeat any doubt about it."""
    results = run._results
    if results.stage == "prior":
        tell(about_runs.run_of_priors(name))
    elif not results.summary["converged"]:
        tell(about_runs.run_not_converged(name))
    if results.has(about_runs.run_unfinished):
        tell(about_runs.run_unfinished())
    if reason := upgrades.read_otherwise(results.problem, run._inputs.revision):
        tell(about_runs.run_outdated(name, reason))
    tell(*caveats.provisional(results.problem))
    return results


def sensitivity_of(
    run: Run,
    design: str,
    output: str | None,
    times: np.ndarray | None,
    samples: int | None,
    vary: Sequence[str] | None,
    seed: int | None,
    afresh: bool = False,
    spread: Spread | None = None,
) -> analysis.Analysis:
    require_known("--design", "design for a run", design, analysis.RUN_DESIGNS)
    if design == "joint" and samples is not None:
        raise bad("--samples", "the joint design takes the draws as they are.", "Drop --samples.")
    results = results_of(run)
    problem, stored = results.problem, results.prcc
    usual = usual_outputs(problem, results.draws)
    output = output or usual[0].name
    stored = stored[(stored["design"] == design) & (stored["output"] == output)].reset_index(drop=True)
    if len(stored) and not afresh and times is samples is vary is seed is None:
        found = analysis.Analysis(stored, stored_findings.of_prcc(results.summary, design))
    else:
        require_count("--samples", samples := analysis.SAMPLES if samples is None else samples, 10, limits.SAMPLES)
        if times is None:
            times = next((each.times for each in usual if each.name == output), None)
        wanted = Output(
            problem.model, output, times, problem.last_time(0) if "R0_final" in results.draws else None, spread
        )
        found = analysis.of_run(problem, results.draws, wanted, design, vary, samples, storing.generator(seed))
    return found


def _read_prcc(path: Path) -> pd.DataFrame:
    """Cell by cell, so that a site named NA or 01 keeps its name, and a number every digit."""
    names = ("output", "site", "design", "parameter")
    columns = pd.read_csv(path, nrows=0).columns
    if missing := [name for name in PRCC_COLUMNS if name not in columns]:
        raise ValueError(f"prcc.csv has no column {missing[0]}")
    return pd.read_csv(
        path, converters={name: unguarded if name in names else lambda cell: float(cell or "nan") for name in columns}
    )


def load(folder: PathLike) -> Run:
    """Open a run folder.

    Args:
        folder: What `run` or `fit` wrote.

    Returns:
        The run.

    Examples:
        >>> wormfit.load("runs/italy").fitted
    """
    path = Path(folder)
    try:
        summary = json.loads((path / "summary.json").read_text(encoding="utf-8")) if RUN.is_one(path) else {}
        if summary.get("format", FORMAT) != FORMAT:
            raise bad(
                str(path),
                f"the run has format {summary['format']}, and this release reads {FORMAT}.",
                "Upgrade wormfit.",
            )
        inputs, originals = stored_inputs.of_run(path), stored_inputs.stored_originals(path)
        with xr.open_datatree(path / "posterior.nc", engine="h5netcdf") as opened:
            tree = opened.load()
        prcc = _read_prcc(path / "prcc.csv")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise bad(
            str(path), f"the run folder is damaged ({error}).", f"Repeat it: wormfit run {path} --out NEW"
        ) from None
    return Run(inputs, Results(inputs.problem(), tree, summary, prcc, stored_findings.of_run(summary)), originals)
