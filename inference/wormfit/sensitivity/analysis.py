"""PRCC analyses of a table of samples, of a model's parameter ranges, and of a run's posterior.

PRCC is the partial rank correlation coefficient, which `prcc.py` computes. A run has two designs. "posterior" samples
each parameter independently from its marginal posterior, and "joint" uses the draws as they are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from wormfit.bayes.model.draws import parameters_at_site
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.errors import bad, option, require_known
from wormfit.findings import about_sensitivity
from wormfit.findings.finding import Finding
from wormfit.sensitivity import designs
from wormfit.sensitivity.designs import Marginals
from wormfit.sensitivity.outputs import Output
from wormfit.sensitivity.prcc import prcc

SAMPLES = 4000
_SCATTER_SAMPLES = 1000  # samples kept for scatter plots
RUN_DESIGNS = ("posterior", "joint")


@dataclass(frozen=True)
class PrccAnalysis:
    """The result of a PRCC analysis."""

    rows: pd.DataFrame  # as in prcc.csv: one per output, site, design and parameter, and per time for a curve
    findings: list[Finding]  # about the correlations
    sample: pd.DataFrame = field(default_factory=pd.DataFrame)  # some of the inputs, with the output last
    unsolved: list[Finding] = field(default_factory=list)  # about samples at which the model could not be solved


def combine_analyses(analyses: Sequence[PrccAnalysis]) -> PrccAnalysis:
    """Concatenate analyses, keeping each distinct finding once and the first analysis's sample."""
    filled = [analysis.rows for analysis in analyses if len(analysis.rows)] or [analyses[0].rows]
    findings = dict.fromkeys(finding for analysis in analyses for finding in analysis.findings)
    unsolved = dict.fromkeys(finding for analysis in analyses for finding in analysis.unsolved)
    return PrccAnalysis(pd.concat(filled, ignore_index=True), list(findings), analyses[0].sample, list(unsolved))


def analyse_samples(
    inputs: Mapping[str, Float[np.ndarray, " samples"]],
    values: Float[np.ndarray, " samples"],
    output: str,
    design: str,
    random: np.random.Generator,
    site: str = "",
    dummy: bool = False,
) -> PrccAnalysis:
    """Compute the PRCC of each input with `values`, and label the rows with the output, site and design.

    `dummy` adds a random input, whose PRCC shows the level of noise.
    """
    correlations = prcc(inputs, values, random, output, dummy, design if design in RUN_DESIGNS else "")
    rows = correlations.table.assign(output=output, site=site, design=design)[
        ["output", "site", "design", *correlations.table.columns]
    ]
    sample = pd.DataFrame({name: column[:_SCATTER_SAMPLES] for name, column in {**inputs, output: values}.items()})
    return PrccAnalysis(rows, correlations.findings, sample)


def analyse_design(
    output: Output,
    points: Mapping[str, Float[np.ndarray, " samples"]],
    inputs: Sequence[str],
    design: str,
    random: np.random.Generator,
    site: str = "",
    dummy: bool = False,
) -> PrccAnalysis:
    """Evaluate the output at the points, and compute its PRCC with each of `inputs`, at each time for a curve."""
    values, columns = output(points), {name: points[name] for name in inputs}
    unsolved = output.unsolved(points, values, f"in the {design} design of the PRCC" + (f" at {site}" if site else ""))
    if output.times is None:
        return replace(analyse_samples(columns, values, output.name, design, random, site, dummy), unsolved=unsolved)
    moments = [
        analyse_samples(columns, values_at_time, output.name, design, random, site, dummy)
        for values_at_time in values.T
    ]
    for time, moment in zip(output.times, moments, strict=True):
        moment.rows["time"] = time
    return replace(combine_analyses(moments), sample=moments[-1].sample, unsolved=unsolved)


def analyse_ranges(
    output: Output, vary: Sequence[str] | None, samples: int, random: np.random.Generator
) -> PrccAnalysis:
    """Compute PRCC over a Latin hypercube of the model's parameter ranges, with a dummy input."""
    points = designs.latin_hypercube(designs.range_marginals(output.model, vary), samples, random)
    return analyse_design(output, points, list(points), "ranges", random, dummy=True)


def run_marginals(
    problem: Problem, draws: Draws, site: int, vary: Sequence[str] | None, time: float
) -> tuple[Marginals, dict[str, float]]:
    """Return the marginal posteriors of the parameters that vary at one site, and the medians of the others.

    A parameter that changes over time is one input, with its value at `time`. The steps of its walk are not inputs.
    """
    site_draws, space = parameters_at_site(problem, draws, site, time), problem.space
    uncertain = dict.fromkeys([*space.estimated, *(space.life_cycle_changes if time else ())])
    fitted = [name for name in uncertain if name in problem.model.changeable]
    for name in vary or ():
        require_known(option("vary"), "fitted parameter", name, fitted)
    varying = {name: site_draws[name] for name in vary or fitted}
    return designs.posterior_marginals(varying), {
        name: float(np.median(site_draws[name])) for name in site_draws if name not in varying
    }


def analyse_run(
    problem: Problem,
    draws: Draws,
    output: Output,
    design: str,
    vary: Sequence[str] | None,
    samples: int,
    random: np.random.Generator,
) -> PrccAnalysis:
    """Compute PRCC at each site of a run, in the "posterior" or the "joint" design."""
    analyses = []
    for index, site in enumerate(problem.design.sites):
        output = output.at_site(problem, draws, index)
        marginals, held = run_marginals(problem, draws, index, vary, output.time_of_inputs)
        if not marginals:
            fault = f"{output.name} depends on no fitted parameter, since the fit estimates only changes over time."
            raise bad(option("output"), fault, f"Choose a later quantity, such as {option('output', 'R0_final')}.")
        if design == "posterior":
            points = designs.latin_hypercube(marginals, samples, random) | {
                name: np.full(samples, median) for name, median in held.items()
            }
            analyses.append(analyse_design(output, points, list(marginals), design, random, site))
            continue
        points = parameters_at_site(problem, draws, index, output.time_of_inputs)
        if output.is_reproduction and output.name in draws:
            inputs = {name: points[name] for name in marginals}
            analyses.append(analyse_samples(inputs, draws[output.name][:, index], output.name, design, random, site))
        else:
            analyses.append(analyse_design(output, points, list(marginals), design, random, site))
    combined = combine_analyses(analyses)
    # Sites share most parameters, so one finding of collinearity stands for all of them.
    repeats = [finding for finding in combined.findings if finding.is_a(about_sensitivity.inputs_collinear)][1:]
    return replace(combined, findings=[finding for finding in combined.findings if finding not in repeats])
