"""The tables that `wormfit.sobol` returns: Sobol indices over a model's ranges, or over each site's posterior.

This module chooses the inputs and the function whose variance is split. `sobol.py` estimates the indices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.cluster import Executor
from wormfit.dynamics import evaluate
from wormfit.dynamics.unsolved import MOST_FAILED
from wormfit.findings.finding import tell
from wormfit.sensitivity import analysis, designs, sobol
from wormfit.sensitivity.designs import Marginals
from wormfit.sensitivity.outputs import Output


@dataclass(frozen=True)
class SobolCase:
    """One output whose variance is to be split: that of a model, or of one site of a run."""

    site: str  # empty for a model
    output: Output
    marginals: Marginals  # of the parameters that vary
    constants: Mapping[str, float]  # the values of the fitted parameters that do not vary


def model_case(output: Output, vary: Sequence[str] | None) -> SobolCase:
    """Return the case in which a model's parameters vary uniformly over their ranges."""
    return SobolCase("", output, designs.range_marginals(output.model, vary), {})


def site_cases(problem: Problem, draws: Draws, output: Output, vary: Sequence[str] | None) -> list[SobolCase]:
    """Return a case for each site of a run, in which each fitted parameter varies over its marginal posterior."""
    cases = []
    for index, site in enumerate(problem.design.sites):
        site_output = output.at_site(problem, draws, index)
        marginals, constants = analysis.run_marginals(problem, draws, index, vary, site_output.time_of_inputs)
        cases.append(SobolCase(site, site_output, marginals, constants))
    return cases


def output_label(name: str, log: bool) -> str:
    """Return what messages and figures call the quantity that is analysed."""
    return f"log {name}" if log else name


def sobol_table(
    case: SobolCase, samples: int, log: bool, random: np.random.Generator, spread: Executor | None
) -> pd.DataFrame:
    """Return a row of Sobol indices for each parameter that varies, of the output or, with `log`, its logarithm.

    Findings are issued at once as warnings, because those about failed solves explain an error that may follow.
    """
    output = replace(case.output, spread=spread)

    def evaluate_output(varied: Mapping[str, Float[np.ndarray, " points"]]) -> Float[np.ndarray, " points"]:
        count = evaluate.count(varied)
        points = {**varied, **{name: np.full(count, value) for name, value in case.constants.items()}}
        values = output(points).ravel()
        if np.isfinite(values).mean() < 1 - MOST_FAILED:
            tell(*output.unsolved(points, values, "in the Sobol design"))
        with np.errstate(all="ignore"):
            return np.log(values) if log else values

    rows, findings = sobol.sobol(evaluate_output, case.marginals, samples, random, output_label(output.name, log))
    tell(*findings)
    return rows.assign(site=case.site) if case.site else rows
