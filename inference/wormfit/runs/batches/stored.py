"""A batch's folder, opened for later questions. Each answer is kept as it comes, so a question can be resumed."""

import io
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from wormfit import cluster, progress
from wormfit.bayes.model.posing import pose
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError, bad, require_known
from wormfit.interventions.setting import Answer, Setting, of_run
from wormfit.observations.row import Row, by_site
from wormfit.report.text import json_text, plain
from wormfit.runs import inputs as gathering
from wormfit.runs.batches import journal
from wormfit.runs.inputs import Inputs
from wormfit.runs.results.summary import versions
from wormfit.runs.storage.folders import explained, writing_file
from wormfit.spec.study import Study

Work = Callable[[Setting], Answer]
_LACKING = "An earlier release fitted this site, and kept no draws. Fit the batch again with --force."


def keep_inputs(inputs: Inputs, folder: Path) -> None:
    """They stand alone. What the tidy survey cannot hold goes beside them."""
    record = {
        "spoilt": {site: why for survey in inputs.surveys for site, why in survey.spoilt.items()},
        "places": {site: place for survey in inputs.surveys for site, place in survey.places.items()},
        "notes": [*inputs.reading, *inputs.notes],
    }
    for name, text in (gathering.texts(inputs, inputs.rows) | {"batch.json": json_text(record)}).items():
        with writing_file(folder / "inputs" / name, force=True, kept=journal.KEPT) as staging:
            staging.write_text(text, encoding="utf-8")


def _draws_path(folder: Path, site: str) -> Path:
    return folder / "draws" / f"{journal.digest(site)[:20]}.npz"


def keep_draws(folder: Path, site: str, draws: Mapping[str, np.ndarray]) -> None:
    np.savez(content := io.BytesIO(), np.array(list(draws)), *draws.values())
    with writing_file(_draws_path(folder, site), force=True, kept=journal.KEPT) as staging:
        staging.write_bytes(content.getvalue())


@engine()
def _answer(work: Work, study: Study, rows: list[Row], stored: bytes, samples: int) -> dict[str, Any]:
    names, *arrays = np.load(io.BytesIO(stored)).values()
    (setting,) = of_run(pose(study, rows), dict(zip(map(str, names), arrays, strict=True)), samples)
    found = work(setting)
    found.rows = [{key: row[key] for key in row if key not in ("t", "curves")} for row in found.rows]
    for row in (row for row in found.rows if "by_draw" in row):  # these fill most of the folder
        row["by_draw"] = {key: [float(f"{x:.8g}") for x in values] for key, values in row["by_draw"].items()}
    return dict(plain(vars(found)))


def _with_arrays(row: dict[str, Any]) -> dict[str, Any]:
    """They take a quarter of the memory of lists."""
    if "by_draw" not in row:
        return row
    return row | {"by_draw": {key: np.array(values, float) for key, values in row["by_draw"].items()}}


@dataclass(frozen=True)
class Batch:
    folder: Path
    inputs: Inputs

    @staticmethod
    def opened(folder: Path) -> "Batch":
        if not (folder / "inputs" / "batch.json").exists():
            remedy = "Give its `wormfit batch` command again, with --force."
            raise bad(
                str(folder), "an earlier release made this batch, and kept neither its inputs nor its draws.", remedy
            )
        return Batch(folder, gathering.of_study(folder / "inputs" / "study.toml", {}))

    @cached_property
    def record(self) -> dict[str, Any]:
        return dict(json.loads((self.folder / "inputs" / "batch.json").read_text(encoding="utf-8")))

    @cached_property
    def sites(self) -> dict[str, list[Row]]:
        return by_site(self.inputs.rows)

    @cached_property
    def fitted(self) -> dict[str, dict[str, Any]]:
        """Every site, whether it has a result or not."""
        finished = journal.entries(self.folder / journal.FINISHED)
        unfinished = {"converged": False, "error": "The batch was stopped before this site. Give its command again."}
        found = {site: finished.get(site, {"site": site, **unfinished}) for site in self.sites}
        return found | {x: {"site": x, "converged": False, "error": why} for x, why in self.record["spoilt"].items()}

    def ask(
        self, work: Work, question: Any, samples: int, site: str | None, spread: cluster.Spread
    ) -> dict[str, Answer]:
        """Each row says whether its site `converged`, and has its `doubts`. A site with no answer has one bare row."""
        if site is not None:
            require_known("--site", "site", site, self.fitted)
        wanted = [name for name in self.fitted if site in (None, name)]
        path = self.folder / "answers" / f"{journal.digest([question, samples, versions()])[:20]}.jsonl"
        errors = {name: self.fitted[name]["error"] for name in wanted if not self.fitted[name]["converged"]}
        errors |= {x: _LACKING for x in wanted if x not in errors and not _draws_path(self.folder, x).exists()}
        done, refusals = {entry["site"] for entry in journal.each_entry(path)}, []
        left = [name for name in wanted if name not in errors and name not in done]
        study = self.inputs.study
        tasks = (
            (work, study.of_site(x), self.sites[x], _draws_path(self.folder, x).read_bytes(), samples) for x in left
        )
        with explained(self.folder), journal.keeping(path) as keep, progress.bar("Sites", len(left)) as advance:
            for index, result in spread(_answer, tasks) if left else ():
                if isinstance(result, BaseException):
                    errors[left[index]] = " ".join(str(result).split())
                    refusals.append(result)
                else:
                    keep({"site": left[index], **result})
                advance(1)
        if errors.keys() >= set(wanted):
            raise refusals[0] if refusals else SolveError(f"No site has an answer. At {wanted[0]}: {errors[wanted[0]]}")
        answers = {x["site"]: self._with_doubts(x) for x in journal.each_entry(path) if site in (None, x["site"])}
        return {name: _unanswered(name, errors[name]) if name in errors else answers[name] for name in wanted}

    def _with_doubts(self, entry: Mapping[str, Any]) -> Answer:
        if entry["doubts"]:
            return _unanswered(entry["site"], " ".join(entry["doubts"]))
        of_fit = {"converged": True, "doubts": " ".join(self.fitted[entry["site"]].get("doubts", ()))}
        return Answer([_with_arrays(row) | of_fit for row in entry["rows"]], entry["notes"])


def _unanswered(site: str, reason: str) -> Answer:
    return Answer([{"site": site, "converged": False, "doubts": reason}])
