"""A run into its folder: first its draws, from which it can go on, and then the whole."""

import shlex
import tempfile
from pathlib import Path

from wormfit.bayes.model.problem import Problem
from wormfit.errors import InputError, bad
from wormfit.report.results import Results
from wormfit.runs.execute import execute
from wormfit.runs.inputs import Inputs
from wormfit.runs.run import load, write_run
from wormfit.spec.files import PathLike
from wormfit.store import stored_inputs, upgrades
from wormfit.store.folders import RUN, is_unfinished
from wormfit.store.stored_inputs import Originals


def unfinished_at(folder: PathLike, inputs: Inputs, problem: Problem) -> Results | None:
    """The draws of a run of these same inputs that was stopped there, if there is one."""
    if not is_unfinished(Path(folder)):
        return None
    try:
        earlier = load(folder)
    except InputError:
        return None
    results, wanted = earlier._results, stored_inputs.texts(inputs, problem.given)
    written = {name: path.read_text("utf-8") for name in wanted if (path := Path(folder) / "inputs" / name).exists()}
    is_same = wanted in (written, stored_inputs.texts(earlier._inputs, results.problem.given))
    is_outdated = upgrades.read_otherwise(problem, earlier._inputs.revision)
    return results if is_same and results.stage == "posterior" and not is_outdated else None


def run_into(
    inputs: Inputs, problem: Problem, originals: Originals, out: PathLike, force: bool, earlier: Results | None
) -> Results:
    RUN.check(out, force)
    RUN.require_unedited(out)

    def keep(results: Results) -> None:
        try:
            write_run(inputs, results, originals, out, force, report=False)
        except InputError as error:
            raise _rescued(error, inputs, results, originals, out) from None

    results = execute(inputs, problem, keep, earlier)
    try:
        write_run(inputs, results, originals, out, force=True)
    except InputError as error:
        raise _with_remedy(error, out, out) from None
    return results


def _rescued(error: InputError, inputs: Inputs, results: Results, originals: Originals, out: PathLike) -> InputError:
    """The folder for temporary files may be on another disk."""
    spare = None
    try:
        spare = Path(tempfile.mkdtemp(prefix="wormfit-draws-"))
        write_run(inputs, results, originals, spare, force=False, report=False)
    except (OSError, InputError):
        if spare:
            spare.rmdir()
        where, problem, remedy = error.faults[0][:3]
        return bad(where, problem, f"{remedy} There was no room for the draws among the temporary files either.")
    return _with_remedy(error, spare, out)


def _with_remedy(error: InputError, kept: PathLike, out: PathLike) -> InputError:
    where, problem, remedy = error.faults[0][:3]
    command = shlex.join(["wormfit", "run", str(kept), "--out", str(out)])
    return bad(where, problem, f"{remedy} The draws are kept in {kept}. To go on from them: {command}")
