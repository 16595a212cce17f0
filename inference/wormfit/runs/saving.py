"""Running a study into a folder: first its raw chains are kept, then its draws are saved, and then the finished run.

A run that was stopped after its draws were saved is found by `find_unfinished`, and one that was stopped before finds
its chains through `kept_chains.py`. Neither samples again. If the draws cannot be written in the folder, they are saved
among the temporary files, and the error says how to go on from there.
"""

import shlex
import tempfile
from pathlib import Path

from wormfit.assembly.inputs import Inputs
from wormfit.bayes.model.problem import Problem
from wormfit.errors import InputError, SolveError, bad
from wormfit.report.results import Results
from wormfit.runs.execute import execute
from wormfit.runs.kept_chains import KeptChains
from wormfit.runs.run import write_run
from wormfit.spec.files import PathLike
from wormfit.store import stored_inputs, upgrades
from wormfit.store.batches.digests import digest
from wormfit.store.folders import RUN, is_unfinished
from wormfit.store.originals import Originals
from wormfit.store.run_folder import StoredRun, read_run
from wormfit.store.versions import versions


def find_unfinished(folder: PathLike, inputs: Inputs, problem: Problem) -> Results | None:
    """Return the results of a run of these same inputs that was stopped in a folder, if its draws can be used."""
    if not is_unfinished(Path(folder)):
        return None
    try:
        earlier = read_run(Path(folder))
    except InputError:
        return None
    if earlier.results.stage != "posterior" or upgrades.why_outdated(problem, earlier.inputs.revision):
        return None
    wanted = stored_inputs.file_texts(inputs, problem.observations.rows_as_given)
    as_written_today = stored_inputs.file_texts(earlier.inputs, earlier.results.problem.observations.rows_as_given)
    is_same = wanted == as_written_today or stored_inputs.holds_same_inputs(Path(folder), wanted)
    return earlier.results if is_same else None


def run_into(
    inputs: Inputs, problem: Problem, originals: Originals, out: PathLike, force: bool, earlier: Results | None
) -> Results:
    """Execute a run, going on from any `earlier` results, and save it in `out`. The caller holds the folder's lock."""
    RUN.check(out, force)
    RUN.require_unedited(out)

    texts = stored_inputs.file_texts(inputs, problem.observations.rows_as_given)
    chains = KeptChains(Path(out).expanduser(), digest([texts, inputs.seed, inputs.revision, versions()]))

    def save_draws(results: Results) -> None:
        unfinished = StoredRun(inputs, results, originals)
        try:
            write_run(unfinished, out, force, with_report=False)
        except InputError as error:
            raise _rescue_draws(error, unfinished, out) from None
        chains.discard()

    try:
        results = execute(inputs, problem, save_draws, earlier, chains.recall_or_sample)
    except (InputError, SolveError):  # the same chains would only lead to the same error
        chains.discard()
        raise
    try:
        return write_run(StoredRun(inputs, results, originals), out, force=True)
    except InputError as error:
        raise _with_command_to_resume(error, out, out) from None


def _rescue_draws(error: InputError, run: StoredRun, out: PathLike) -> InputError:
    """Save the draws among the temporary files, which may be on another disk. Return the error, with the outcome."""
    spare = None
    try:
        spare = Path(tempfile.mkdtemp(prefix="wormfit-draws-"))
        write_run(run, spare, force=False, with_report=False)
    except (OSError, InputError):
        if spare:
            spare.rmdir()
        return _with_advice(error, "There was no room for the draws among the temporary files either.")
    return _with_command_to_resume(error, spare, out)


def _with_command_to_resume(error: InputError, draws_folder: PathLike, out: PathLike) -> InputError:
    command = shlex.join(["wormfit", "run", str(draws_folder), "--out", str(out)])
    return _with_advice(error, f"The draws are kept in {draws_folder}. To go on from them: {command}")


def _with_advice(error: InputError, advice: str) -> InputError:
    fault = error.faults[0]
    return bad(fault.where, fault.problem, f"{fault.remedy} {advice}")
