"""A batch's folder, opened for later questions. Each answer is kept as it comes, so a question can be resumed."""

import hashlib
import io
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import wormfit
from wormfit import cluster, progress
from wormfit.bayes.model.posing import pose
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError, bad, one_line, require_known
from wormfit.findings import about_runs
from wormfit.findings.finding import Finding, Severity, tell, texts
from wormfit.interventions import today
from wormfit.interventions.setting import Answer, of_run
from wormfit.interventions.today import AsOf
from wormfit.observations.row import Row, by_site
from wormfit.runs.batches import remarks
from wormfit.runs.inputs import Inputs
from wormfit.runs.results.summary import versions
from wormfit.serialise import to_json_value
from wormfit.spec.study import Study
from wormfit.spec.times import Moment
from wormfit.store import batch_upgrades, journal, stored_inputs
from wormfit.store.folders import BATCH, explain_write_errors, writing_file
from wormfit.store.marks import digest
from wormfit.store.stored_findings import from_stored, of_site, to_stored

_LACKING = "An earlier release fitted this site, and kept no draws. Fit the batch again with --force."
_INPUTS = ("study.toml", "model.toml", "survey.csv", "history.csv", "site-values.csv")


class Question(NamedTuple):
    """What is asked of each site. The `repr` of the keywords of its `work` must say all that they hold."""

    work: "partial[Answer]"  # takes the site's setting
    samples: int
    as_of: Moment | None = None  # in place of the study's


def keep_inputs(inputs: Inputs, folder: Path, keep_originals: bool) -> None:
    """They stand alone. What the tidy survey cannot hold goes beside them."""
    record = {
        "spoilt": {site: why for survey in inputs.surveys for site, why in survey.spoilt.items()},
        "places": {site: place for survey in inputs.surveys for site, place in survey.places.items()},
        "notes": [*inputs.reading, *texts(inputs.findings)],
    }
    originals = stored_inputs.originals_of(inputs).kept(keep_originals)
    with BATCH.updating(folder, "inputs/.*" if keep_originals else "inputs/[^/]*", journal.KEPT) as staging:
        stored_inputs.write(inputs, inputs.rows, originals, ("batch.json", record), staging / "inputs")


def _draws_path(folder: Path, site: str) -> Path:
    return folder / "draws" / f"{digest(site)[:20]}.npz"


def keep_draws(folder: Path, site: str, draws: Mapping[str, np.ndarray]) -> None:
    np.savez(content := io.BytesIO(), np.array(list(draws)), *draws.values())
    with writing_file(_draws_path(folder, site), force=True, kept=journal.KEPT) as staging:
        staging.write_bytes(content.getvalue())


@engine()
def _answer(question: Question, as_of: AsOf, study: Study, rows: list[Row], stored: bytes) -> dict[str, Any]:
    names, *arrays = np.load(io.BytesIO(stored)).values()
    (setting,) = of_run(pose(study, rows), dict(zip(map(str, names), arrays, strict=True)), question.samples, as_of)
    answer = question.work(setting)
    answer.rows = [{key: row[key] for key in row if key not in ("t", "curves")} for row in answer.rows]
    for row in (row for row in answer.rows if "by_draw" in row):  # these fill most of the folder
        row["by_draw"] = {key: [float(f"{x:.8g}") for x in values] for key, values in row["by_draw"].items()}
    stored_answer = {"findings": to_stored(answer.findings), "row_errors": to_stored(answer.row_errors)}
    return dict(to_json_value({"rows": answer.rows, **stored_answer}))


def _with_arrays(row: dict[str, Any]) -> dict[str, Any]:
    """They take a quarter of the memory of lists."""
    if "by_draw" not in row:
        return row
    return row | {"by_draw": {key: np.array(values, float) for key, values in row["by_draw"].items()}}


def _digest_of(paths: Iterable[Path]) -> str:
    return digest([hashlib.sha256(path.read_bytes()).hexdigest() for path in paths])


@cache
def _code_digest() -> str:
    """Return a digest of wormfit's source and its libraries' versions, so that no answer outlives a correction."""
    return digest([_digest_of(sorted(Path(wormfit.__file__).parent.rglob("*.py"))), versions()])


@dataclass(frozen=True)
class Batch:
    """Whoever asks a question of it must hold its folder's lock."""

    folder: Path
    inputs: Inputs

    @staticmethod
    def opened(folder: Path) -> "Batch":
        if not (folder / "inputs" / "batch.json").exists():
            remedy = "Give its `wormfit batch` command again, with --force."
            raise bad(
                str(folder), "an earlier release made this batch, and kept neither its inputs nor its draws.", remedy
            )
        inputs = stored_inputs.of_batch(folder)
        if outdated := batch_upgrades.given_together(inputs, inputs.revision):
            tell(about_runs.sites_outdated(outdated))
        return Batch(folder, inputs)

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
        entries = {site: finished.get(site, {"site": site, **unfinished}) for site in self.sites}
        return entries | {x: {"site": x, "converged": False, "error": why} for x, why in self.record["spoilt"].items()}

    def _answers_path(self, question: Question) -> Path:
        """Return the file of a question's answers. Its name covers all that they depend on, except the draws."""
        files = (self.folder / "inputs" / name for name in _INPUTS)
        work, inputs = question.work, _digest_of(path for path in files if path.exists())
        key = [
            work.func.__module__,
            work.func.__name__,
            repr(work.keywords),
            repr(question[1:]),
            inputs,
            _code_digest(),
        ]
        return self.folder / "answers" / f"{digest(key)[:20]}.jsonl"

    def answers(
        self, question: Question, sites: Iterable[str], spread: cluster.Spread
    ) -> dict[str, Answer | BaseException]:
        """Return the answer, or what was raised, at each of these sites that converged and has its draws."""
        study, path = self.inputs.study, self._answers_path(question)
        as_of = today.of_study(study, self.inputs.rows, question.as_of)
        files = {site: _draws_path(self.folder, site) for site in sites if self.fitted[site]["converged"]}
        draws = {site: _digest_of([file]) for site, file in files.items() if file.exists()}

        def kept() -> Iterable[dict[str, Any]]:
            return (entry for entry in journal.each_entry(path) if draws.get(entry["site"]) == entry["draws"])

        done, results = {entry["site"] for entry in kept()}, dict[str, Answer | BaseException]()
        left = [site for site in draws if site not in done]
        tasks = ((question, as_of, study.of_site(x), self.sites[x], files[x].read_bytes()) for x in left)
        with (
            explain_write_errors(self.folder),
            journal.keeping(path) as keep,
            progress.bar("Sites", len(left)) as advance,
        ):
            for index, result in spread(_answer, tasks) if left else ():
                if isinstance(result, BaseException):
                    results[left[index]] = result
                else:
                    keep({"site": left[index], "draws": draws[left[index]], **result})
                advance(1)
        for entry in kept():
            rows = list(map(_with_arrays, entry["rows"]))
            results[entry["site"]] = Answer(rows, from_stored(entry["findings"]), from_stored(entry["row_errors"]))
        return {site: results[site] for site in draws}

    def ask(
        self, question: Question, site: str | None, spread: cluster.Spread
    ) -> tuple[list[dict[str, Any]], list[Finding]]:
        """Return the rows and the gathered findings of every site, or of one, and give the warnings.

        Each row says whether its site `converged`, and has its `doubts`. A site with no answer has one bare row.
        """
        if site is not None:
            require_known("--site", "site", site, self.fitted)
        wanted = [name for name in self.fitted if site in (None, name)]
        results, rows = self.answers(question, wanted, spread), list[dict[str, Any]]()
        answers = {name: result for name, result in results.items() if isinstance(result, Answer)}
        reasons = {name: self._why_unanswered(name, results.get(name)) for name in wanted}
        if not answers:
            refusals = [result for result in results.values() if isinstance(result, BaseException)]
            raise (
                refusals[0] if refusals else SolveError(f"No site has an answer. At {wanted[0]}: {reasons[wanted[0]]}")
            )
        for name in wanted:
            if reasons[name]:
                rows.append({"site": name, "converged": False, "doubts": reasons[name]})
            else:
                rows += (row | {"converged": True, "doubts": self._doubts_of_fit(name)} for row in answers[name].rows)
        answered = {name: answer for name, answer in answers.items() if not reasons[name]}
        findings = remarks.gathered({x: answered[x].findings for x in answered}, "Ask with --site for one site's.")
        tell(*findings)
        if doubted := [name for name in answered if self._doubts_of_fit(name)]:
            tell(about_runs.sites_have_warnings(doubted))
        if failed := [name for name in wanted if reasons[name]]:
            tell(about_runs.sites_unanswered(failed, reasons[failed[0]]))
        errors = {name: answer.row_errors for name, answer in answered.items() if answer.row_errors}
        tell(*remarks.gathered(errors, "The column `error` has each scenario's."))
        return rows, findings

    def _doubts_of_fit(self, site: str) -> str:
        return " ".join(texts(of_site(self.fitted[site]), Severity.UNTRUSTED, Severity.WARNING))

    def _why_unanswered(self, site: str, result: Answer | BaseException | None) -> str:
        if isinstance(result, Answer):
            return " ".join(texts(each.at("") for each in result.doubts))
        if result is not None:
            return one_line(result) or type(result).__name__
        return _LACKING if self.fitted[site]["converged"] else str(self.fitted[site]["error"])
