"""Redoing a paper's analyses, and judging its claims."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wormfit import progress
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.dynamics.verify.trajectory import trajectory
from wormfit.errors import SolveError, bad, require_known
from wormfit.findings.finding import texts
from wormfit.interventions import control
from wormfit.interventions.setting import of_model
from wormfit.report.figures import model_figures, sensitivity_figures
from wormfit.report.figures.diagram import diagram
from wormfit.report.figures.intervention_figures import schedules
from wormfit.report.pages import model_view
from wormfit.report.pages.page import Block, Bullets, Code, Page, Section, Table
from wormfit.sensitivity import analysis, sweeps
from wormfit.sensitivity.elasticities import elasticities
from wormfit.sensitivity.outputs import Output
from wormfit.spec import files
from wormfit.spec.expressions.expression import number
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings, load_model
from wormfit.spec.paper import Claim, Exhibit, Measure, PaperFile

_PRCC_SAMPLES = 20_000
_THEOREM_SETS = 24


class Reproduction:
    def __init__(self, paper: PaperFile, path: Path, random: np.random.Generator) -> None:
        self.paper, self.path, self.random = paper, path, random
        self.claims: list[dict[str, Any]] = []
        self._prccs: dict[Any, analysis.Analysis] = {}
        self._optima: dict[Any, dict[str, Any]] = {}

    def model(self, name: str | None, settings: Settings) -> Model:
        return load_model(files.find("model", name or self.paper.model, self.path), settings)

    def page(self) -> Page:
        sections, model = [], self.model(None, {})
        with progress.bar("Reproducing", len(self.paper.exhibits)) as advance:
            for index, exhibit in enumerate(self.paper.exhibits, 1):
                sections.append(Section(exhibit.title, list(self.blocks(exhibit, f"figure-{index}"))))
                advance(1)
        about: list[Block] = [
            diagram(model),
            Code(model_view.equations(model)),
            model_view.parameters(model),
        ]
        notes = {"Errata": model.document.get("errata"), "Sources": model.document.get("sources")}
        sections += [Section("The model", about), *(Section(title, [Bullets(x)]) for title, x in notes.items() if x)]
        failing = [claim["claim"] for claim in self.claims if not claim["holds"]]
        verdict = f"{len(self.claims) - len(failing)} of {len(self.claims)} claims hold."
        if failing:
            verdict += " These do not:"
        return Page(
            self.paper.title,
            sections,
            verdict=verdict,
            strength="careful" if failing else "",
            reasons=failing,
            caveats=self.paper.taken,
        )

    def blocks(self, exhibit: Exhibit, name: str) -> Iterator[Block]:
        model = self.model(exhibit.model, exhibit.set)
        where = f"{files.label(self.path)}: {exhibit.title}"
        for key in exhibit.ranges:
            require_known(where, "parameter", key, model.dynamic_parameters)
        grids = {
            key: np.linspace(number(low, where), number(high, where), 61) for key, (low, high) in exhibit.ranges.items()
        }
        if exhibit.text:
            yield exhibit.text
        if exhibit.kind == "trajectories":
            times = np.linspace(0, exhibit.until, 801)
            runs = {
                label: pd.DataFrame({"t": times, **trajectory(load_model(model, x), times)})
                for label, x in exhibit.runs.items()
            }
            for part in exhibit.show:
                require_known(where, "compartment", part, model.shown)
            yield model_figures.trajectories(model, runs, exhibit.show or model.infected, name)
        elif exhibit.kind == "control":
            yield replace(schedules(self.optimum(model, exhibit.until), model), name=name)
        elif exhibit.kind == "prcc":
            found = self.prcc(model, exhibit.of)
            yield sensitivity_figures.prcc_bars(found.rows, name)
            yield from texts(found.findings)
        elif exhibit.kind in ("curves", "sweep") and not 0 < len(grids) <= (2 if exhibit.kind == "sweep" else 100):
            raise bad(where, f"there are {len(grids)} ranges.", "Give `ranges`: one or two for a sweep.")
        elif exhibit.kind == "curves":
            held = {key: np.full(61, model.values[key]) for key in grids}
            lines = {key: (grid, Output(model, exhibit.of)(held | {key: grid})) for key, grid in grids.items()}
            yield model_figures.curves(model, exhibit.of, lines, name)
        elif exhibit.kind == "sweep":
            yield (model_figures.bifurcation if len(grids) == 1 else model_figures.contour)(
                model, sweeps.sweep(model, grids), name
            )
        if judged := [self.judge(claim, exhibit) for claim in exhibit.claims]:
            rows = [[c["claim"], c["expected"], c["shown"], "holds" if c["holds"] else "DOES NOT HOLD"] for c in judged]
            yield Table(["Claim", "Published", "Computed", "Verdict"], rows)
            self.claims += judged

    def prcc(self, model: Model, output: str) -> analysis.Analysis:
        key = (model.name, str(model.values), output)
        if key not in self._prccs:
            self._prccs[key] = analysis.of_ranges(Output(model, output), None, _PRCC_SAMPLES, self.random)
        return self._prccs[key]

    def optimum(self, model: Model, until: float) -> dict[str, Any]:
        if (key := (model.fingerprint, until)) not in self._optima:
            self._optima[key] = control.optimize(of_model(model), until, control.KNOTS, control.ITERATIONS, True)
        if not self._optima[key]["converged"]:
            raise SolveError(f"{files.label(self.path)}: the optimal control of {model.name} did not converge.")
        return self._optima[key]

    def value(self, measure: Measure, exhibit: Exhibit) -> float:
        model = self.model(measure.model or exhibit.model, exhibit.set | measure.set)
        if index := measure.elasticity or measure.prcc:
            require_known(files.label(self.path), "parameter", index, model.dynamic_parameters)
            require_known(files.label(self.path), "reproduction number", measure.of, NAMES)
        if measure.controls is not None:
            subsets = self.optimum(model, exhibit.until)["subsets"]
            found = next((x["cost"] for x in subsets if set(x["controls"]) == set(measure.controls)), np.nan)
        elif measure.elasticity:
            found = elasticities(model, {}, measure.of, model.dynamic_parameters)[measure.elasticity][0]
        elif measure.prcc:
            found = self.prcc(model, measure.of).rows.set_index("parameter")["prcc"].get(measure.prcc, np.nan)
        else:
            found = Output(model, measure.of, None if measure.time is None else np.array([measure.time]))({}).item()
        if not np.isfinite(found):
            raise SolveError(f"{files.label(self.path)}: {measure.of} could not be computed in {exhibit.title!r}.")
        return float(found)

    def judge(self, claim: Claim, exhibit: Exhibit) -> dict[str, Any]:
        base = {"section": exhibit.title, "claim": claim.text, "published": claim.published}
        if claim.measure is None:
            found = sweeps.check_threshold(self.model(exhibit.model, exhibit.set), _THEOREM_SETS, self.random)
            shown = (
                "{died_out} of {runs_below_1} runs below 1 died out, {persisted} of {runs_above_1} above 1 "
                "persisted, and {failed_to_solve} failed to solve"
            )
            return base | {
                "expected": "proved",
                "computed": None,
                "shown": shown.format(**found),
                "holds": found["holds"],
            }
        value = self.value(claim.measure, exhibit) / (self.value(claim.over, exhibit) if claim.over else 1.0)
        bounds = {"above": claim.above, "below": claim.below}
        if claim.published is not None:
            expected, holds = f"{claim.published:g}", abs(value - claim.published) <= claim.tolerance
        elif expected := " and ".join(f"{side} {bound:g}" for side, bound in bounds.items() if bound is not None):
            holds = (claim.above is None or value > claim.above) and (claim.below is None or value < claim.below)
        else:
            raise bad(
                f"{files.label(self.path)}: {claim.text}",
                "the claim cannot fail.",
                "Give `published`, `above` or `below`.",
            )
        return base | {"expected": expected, "computed": value, "shown": f"{value:.5g}", "holds": holds}
