"""The sensitivity analysis that every run stores: PRCC and elasticities of its usual outputs, over its own draws."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from wormfit import progress
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.findings.finding import Finding
from wormfit.report.results import PRCC_COLUMNS, SITES_SHOWN
from wormfit.runs.results.estimates import credible_interval
from wormfit.sensitivity import analysis
from wormfit.sensitivity.elasticities import posterior_elasticities
from wormfit.sensitivity.outputs import default_outputs
from wormfit.types import Interval


@dataclass(frozen=True)
class RunSensitivity:
    """How a run's outputs depend on its estimated parameters."""

    prcc: pd.DataFrame  # the rows of prcc.csv
    elasticities: dict[str, dict[str, dict[str, Interval]]] = field(default_factory=dict)  # by output, site, parameter
    findings: list[Finding] = field(default_factory=list)  # about the PRCC, which are stored apart from the run's
    unsolved: list[Finding] = field(default_factory=list)  # about failed solves, which join the run's


def analyse_sensitivity(problem: Problem, draws: Draws, random: np.random.Generator) -> RunSensitivity:
    """Compute the PRCC of each usual output under both designs and, if the model has an R0, its elasticities."""
    space = problem.space
    uncertain = dict.fromkeys([*space.estimated, *space.life_cycle_changes])
    names = [name for name in uncertain if name in problem.model.dynamic_parameters]
    outputs = [output for output in default_outputs(problem, draws) if space.estimated or output.time_of_inputs]
    if not (names and outputs):
        return RunSensitivity(pd.DataFrame(columns=PRCC_COLUMNS))
    is_costly = problem.model.period or len(problem.design.sites) > SITES_SHOWN
    samples = analysis.SAMPLES // 2 if is_costly else analysis.SAMPLES
    analyses, elasticities = [], {}
    with progress.bar("Sensitivity"):
        for output in outputs:
            for design in ("posterior", "joint"):
                analyses.append(analysis.analyse_run(problem, draws, output, design, None, samples, random))
            if not problem.space.no_r0:
                elasticities[output.name] = _elasticities_by_site(problem, draws, output.name, names)
    combined = analysis.combine_analyses(analyses)
    return RunSensitivity(combined.rows, elasticities, list(combined.findings), list(combined.unsolved))


def _elasticities_by_site(
    problem: Problem, draws: Draws, form: str, names: list[str]
) -> dict[str, dict[str, Interval]]:
    """Return the interval of the elasticity of one form of R0 to each named parameter, by site."""
    return {
        site: {
            name: credible_interval(values)
            for name, values in posterior_elasticities(problem, draws, index, form, names).items()
        }
        for index, site in enumerate(problem.design.sites)
    }
