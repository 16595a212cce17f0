"""Reproducing a paper: redraw each exhibit that its file describes, and judge each claim against a computed value.

`spec/paper.py` defines the file, and `api/papers.py` writes the page and the verdicts to a folder.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wormfit import defaults, progress
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.dynamics.verify.trajectory import trajectory
from wormfit.errors import SolveError, bad, require_known
from wormfit.findings.finding import texts
from wormfit.interventions.control import query as control
from wormfit.report.figures import model_figures, sensitivity_figures
from wormfit.report.figures.diagram import draw_life_cycle
from wormfit.report.figures.intervention_figures import draw_schedules
from wormfit.report.pages import model_text
from wormfit.report.pages.page import Block, Bullets, Code, Page, Section, TableBlock
from wormfit.sensitivity import analysis, sweeps, threshold_check
from wormfit.sensitivity.elasticities import elasticities
from wormfit.sensitivity.outputs import Output
from wormfit.serialise import to_json_value
from wormfit.spec import files
from wormfit.spec.expressions.expression import number
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings, load_model
from wormfit.spec.paper import Claim, Exhibit, PaperFile, PaperMeasure
from wormfit.types import JudgedClaim

_PRCC_SAMPLES = 20_000
_THEOREM_SETS = 24  # parameter sets on which a threshold theorem is tried
_GRID_POINTS = 61
_TRAJECTORY_POINTS = 801
_MOST_RANGES = {"curves": 100, "sweep": 2}  # by kind of exhibit


class Reproduction:
    """The analyses of one paper. Call `page` once, and `claims` then holds the verdicts."""

    def __init__(self, paper: PaperFile, path: Path, random: np.random.Generator) -> None:
        self.claims: list[JudgedClaim] = []
        self._paper, self._path, self._random = paper, path, random
        self._where = files.label(path)
        # An exhibit and its claims share these costly results.
        self._prccs: dict[Hashable, analysis.PrccAnalysis] = {}
        self._optima: dict[Hashable, Any] = {}

    def page(self) -> Page:
        """Compute every exhibit and claim, and return the report."""
        model = self._load_model(None, {})
        sections = []
        with progress.bar("Reproducing", len(self._paper.exhibits)) as advance:
            for position, exhibit in enumerate(self._paper.exhibits, 1):
                sections.append(Section(exhibit.title, list(self._blocks(exhibit, f"figure-{position}"))))
                advance(1)
        description: list[Block] = [
            draw_life_cycle(model),
            Code(model_text.equation_lines(model)),
            model_text.model_parameters_table(model),
        ]
        sections.append(Section("The model", description))
        for title in ("Errata", "Sources"):
            if notes := model.document.get(title.lower()):
                sections.append(Section(title, [Bullets(notes)]))
        failing = [claim["claim"] for claim in self.claims if not claim["holds"]]
        verdict = f"{len(self.claims) - len(failing)} of {len(self.claims)} claims hold."
        if failing:
            verdict += " These do not:"
        return Page(
            self._paper.title,
            sections,
            verdict=verdict,
            strength="careful" if failing else "",
            reasons=failing,
            caveats=self._paper.taken,
        )

    def _load_model(self, name: str | None, settings: Settings) -> Model:
        """Load the named model, or else the paper's own, with some parameters fixed."""
        return load_model(files.find("model", name or self._paper.model, self._path), settings)

    def _blocks(self, exhibit: Exhibit, figure_name: str) -> Iterator[Block]:
        """Yield an exhibit's text, its figure, and a table of its claims, which are added to `claims`."""
        if exhibit.text:
            yield exhibit.text
        yield from self._figure(exhibit, figure_name)
        judged = [self._judge(claim, exhibit) for claim in exhibit.claims]
        if judged:
            rows = [
                [claim["claim"], claim["expected"], claim["shown"], "holds" if claim["holds"] else "DOES NOT HOLD"]
                for claim in judged
            ]
            yield TableBlock(["Claim", "Published", "Computed", "Verdict"], rows)
            self.claims += judged

    def _figure(self, exhibit: Exhibit, name: str) -> Iterator[Block]:
        """Yield the figure that an exhibit's kind calls for, if any, and the notes that go with it."""
        model = self._load_model(exhibit.model, exhibit.set)
        where = f"{self._where}: {exhibit.title}"
        grids = {}
        for parameter, (low, high) in exhibit.ranges.items():
            require_known(where, "parameter", parameter, model.dynamic_parameters)
            grids[parameter] = np.linspace(number(low, where), number(high, where), _GRID_POINTS)
        if exhibit.kind in _MOST_RANGES and not 0 < len(grids) <= _MOST_RANGES[exhibit.kind]:
            raise bad(where, f"there are {len(grids)} ranges.", "Give `ranges`: one or two for a sweep.")

        if exhibit.kind == "trajectories":
            times = np.linspace(0, exhibit.until, _TRAJECTORY_POINTS)
            runs = {
                label: pd.DataFrame({"t": times, **trajectory(load_model(model, settings), times)})
                for label, settings in exhibit.runs.items()
            }
            for compartment in exhibit.show:
                require_known(where, "compartment", compartment, model.shown)
            yield model_figures.draw_trajectories(
                model, runs, exhibit.show or list(dict.fromkeys(map(model.visible_name, model.infected))), name
            )
        elif exhibit.kind == "control":
            yield replace(draw_schedules(self._optimum(model, exhibit.until), model), name=name)
        elif exhibit.kind == "prcc":
            prcc = self._prcc(model, exhibit.of)
            yield sensitivity_figures.draw_prcc_bars(prcc.rows, name)
            yield from texts(prcc.findings)
        elif exhibit.kind == "curves":
            baseline = {key: np.full(_GRID_POINTS, model.values[key]) for key in grids}
            lines = {key: (grid, Output(model, exhibit.of)(baseline | {key: grid})) for key, grid in grids.items()}
            yield model_figures.draw_parameter_curves(model, exhibit.of, lines, name)
        elif exhibit.kind == "sweep":
            draw = model_figures.draw_bifurcation if len(grids) == 1 else model_figures.draw_r0_contours
            yield draw(model, sweeps.sweep(model, grids), name)

    def _prcc(self, model: Model, output: str) -> analysis.PrccAnalysis:
        key = (model.name, str(model.values), output)
        if key not in self._prccs:
            self._prccs[key] = analysis.analyse_ranges(Output(model, output), None, _PRCC_SAMPLES, self._random)
        return self._prccs[key]

    def _optimum(self, model: Model, until: float) -> Any:
        """Return a model's optimal control, with each subset of its controls. Raise if it did not converge."""
        key = (model.fingerprint, until)
        if key not in self._optima:
            self._optima[key] = to_json_value(
                control.optimise_model(model, until, defaults.CONTROL_KNOTS, defaults.CONTROL_ITERATIONS)
            )
        if not self._optima[key]["converged"]:
            raise SolveError(f"{self._where}: the optimal control of {model.name} did not converge.")
        return self._optima[key]

    def _compute(self, measure: PaperMeasure, exhibit: Exhibit) -> float:
        """Return the number that a claim is about: an optimal cost, an elasticity, a PRCC or a model's output."""
        model = self._load_model(measure.model or exhibit.model, exhibit.set | measure.set)
        if parameter := measure.elasticity or measure.prcc:
            require_known(self._where, "parameter", parameter, model.dynamic_parameters)
            require_known(self._where, "reproduction number", measure.of, NAMES)
        if measure.controls is not None:
            subsets = self._optimum(model, exhibit.until)["subsets"]
            costs = (subset["cost"] for subset in subsets if set(subset["controls"]) == set(measure.controls))
            value = next(costs, np.nan)
        elif measure.elasticity:
            value = elasticities(model, {}, measure.of, model.dynamic_parameters)[measure.elasticity][0]
        elif measure.prcc:
            value = self._prcc(model, measure.of).rows.set_index("parameter")["prcc"].get(measure.prcc, np.nan)
        else:
            times = None if measure.time is None else np.array([measure.time])
            value = Output(model, measure.of, times)({}).item()
        if not np.isfinite(value):
            raise SolveError(f"{self._where}: {measure.of} could not be computed in {exhibit.title!r}.")
        return float(value)

    def _judge(self, claim: Claim, exhibit: Exhibit) -> JudgedClaim:
        """Judge a claim. One with no measure is the theorem that infection persists if and only if R0 is above 1."""
        if claim.measure is None:
            trials = threshold_check.check_threshold(
                self._load_model(exhibit.model, exhibit.set), _THEOREM_SETS, self._random
            )
            value, expected, holds = None, "proved", trials["holds"]
            shown = (
                "{died_out} of {runs_below_1} runs below 1 died out, {persisted} of {runs_above_1} above 1 "
                "persisted, and {failed_to_solve} failed to solve"
            ).format(**trials)
        else:
            value = self._compute(claim.measure, exhibit)
            if claim.over:
                value /= self._compute(claim.over, exhibit)
            expected, holds = self._compare(claim, value)
            shown = f"{value:.5g}"
        return JudgedClaim(
            section=exhibit.title,
            claim=claim.text,
            published=claim.published,
            expected=expected,
            computed=value,
            shown=shown,
            holds=holds,
        )

    def _compare(self, claim: Claim, value: float) -> tuple[str, bool]:
        """Return what a claim expects, in words, and whether the computed value meets it."""
        if claim.published is not None:
            return f"{claim.published:g}", abs(value - claim.published) <= claim.tolerance
        bounds = {"above": claim.above, "below": claim.below}
        expected = " and ".join(f"{side} {bound:g}" for side, bound in bounds.items() if bound is not None)
        if not expected:
            raise bad(f"{self._where}: {claim.text}", "the claim cannot fail.", "Give `published`, `above` or `below`.")
        return expected, (claim.above is None or value > claim.above) and (claim.below is None or value < claim.below)
