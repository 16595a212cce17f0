"""PRCC of a model's ranges and of a run's draws, as the rows of prcc.csv."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from wormfit.bayes.model.draws import Draws, at_site
from wormfit.bayes.model.problem import Problem
from wormfit.errors import require_known
from wormfit.findings import about_sensitivity
from wormfit.findings.finding import Finding
from wormfit.sensitivity import designs
from wormfit.sensitivity.designs import Marginals
from wormfit.sensitivity.outputs import Output
from wormfit.sensitivity.prcc import prcc

SAMPLES = 4000
_KEPT = 1000  # samples kept for scatter plots
RUN_DESIGNS = ("posterior", "joint")


@dataclass
class Analysis:
    rows: pd.DataFrame
    findings: list[Finding]  # about the correlations
    sample: pd.DataFrame = field(default_factory=pd.DataFrame)  # some of the inputs, with the output last
    unsolved: list[Finding] = field(default_factory=list)


def joined(analyses: Sequence[Analysis]) -> Analysis:
    filled = [analysis.rows for analysis in analyses if len(analysis.rows)] or [analyses[0].rows]
    findings = dict.fromkeys(each for analysis in analyses for each in analysis.findings)
    unsolved = dict.fromkeys(each for analysis in analyses for each in analysis.unsolved)
    return Analysis(pd.concat(filled, ignore_index=True), list(findings), analyses[0].sample, list(unsolved))


def of_samples(
    inputs: Mapping[str, np.ndarray],
    values: np.ndarray,
    output: str,
    design: str,
    random: np.random.Generator,
    site: str = "",
    dummy: bool = False,
) -> Analysis:
    found = prcc(inputs, values, random, output, dummy, design if design in RUN_DESIGNS else "")
    rows = found.table.assign(output=output, site=site, design=design)[
        ["output", "site", "design", *found.table.columns]
    ]
    sample = pd.DataFrame({name: column[:_KEPT] for name, column in {**inputs, output: values}.items()})
    return Analysis(rows, found.findings, sample)


def of_design(
    output: Output,
    points: Mapping[str, np.ndarray],
    inputs: Sequence[str],
    design: str,
    random: np.random.Generator,
    site: str = "",
    dummy: bool = False,
) -> Analysis:
    values, columns = output(points), {name: points[name] for name in inputs}
    unsolved = output.unsolved(points, values, f"in the {design} design of the PRCC" + (f" at {site}" if site else ""))
    if output.times is None:
        return replace(of_samples(columns, values, output.name, design, random, site, dummy), unsolved=unsolved)
    moments = [of_samples(columns, at, output.name, design, random, site, dummy) for at in values.T]
    for time, moment in zip(output.times, moments, strict=True):
        moment.rows["time"] = time
    return Analysis((whole := joined(moments)).rows, whole.findings, moments[-1].sample, unsolved)


def of_ranges(output: Output, vary: Sequence[str] | None, samples: int, random: np.random.Generator) -> Analysis:
    points = designs.hypercube(designs.of_ranges(output.model, vary), samples, random)
    return of_design(output, points, list(points), "ranges", random, dummy=True)


def run_marginals(
    problem: Problem, draws: Draws, site: int, vary: Sequence[str] | None
) -> tuple[Marginals, dict[str, float]]:
    """The fitted parameters that vary, and the medians at which the others are held."""
    own = at_site(problem, draws, site)
    fitted = [name for name in problem.estimated if name in problem.model.changeable]
    for name in vary or ():
        require_known("--vary", "fitted parameter", name, fitted)
    varying = {name: own[name] for name in vary or fitted}
    return designs.of_draws(varying), {name: float(np.median(own[name])) for name in own if name not in varying}


def of_run(
    problem: Problem,
    draws: Draws,
    output: Output,
    design: str,
    vary: Sequence[str] | None,
    samples: int,
    random: np.random.Generator,
) -> Analysis:
    analyses = []
    for index, site in enumerate(problem.sites):
        (marginals, held), output = run_marginals(problem, draws, index, vary), output.at_site(problem, index)
        if design == "posterior":
            points = designs.hypercube(marginals, samples, random) | {
                name: np.full(samples, x) for name, x in held.items()
            }
            analyses.append(of_design(output, points, list(marginals), design, random, site))
            continue
        points = at_site(problem, draws, index)
        if output.is_reproduction and output.name in draws:
            inputs = {name: points[name] for name in marginals}
            analyses.append(of_samples(inputs, draws[output.name][:, index], output.name, design, random, site))
        else:
            analyses.append(of_design(output, points, list(marginals), design, random, site))
    whole = joined(analyses)
    # Sites share most parameters, so one finding of collinearity stands for all of them.
    repeats = [each for each in whole.findings if each.is_a(about_sensitivity.inputs_collinear)][1:]
    whole.findings = [each for each in whole.findings if each not in repeats]
    return whole
