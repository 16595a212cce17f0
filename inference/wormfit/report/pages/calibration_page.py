"""The page of a simulation-based calibration (`wormfit calibrate`): the verdict, and each unknown's rank tests."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from wormfit.bayes.checks.calibration import LEVEL
from wormfit.findings.finding import Finding, texts
from wormfit.report.figures.calibration_figure import draw_rank_ecdfs
from wormfit.report.pages.page import Page, Section, TableBlock
from wormfit.types import Calibration


def calibration_page(
    study_title: str,
    outcome: Calibration,
    ranks: Mapping[str, Float[np.ndarray, " replicates"]],
    findings: Sequence[Finding],
) -> Page:
    """Lay out a calibration, with `findings` as the reasons under its verdict."""
    rank_tests = outcome["parameters"] | {"log likelihood": outcome["log_likelihood"]}
    rows = [[name, f"{test['p_value']:.2g}", f"{test['coverage']:.1%}"] for name, test in rank_tests.items()]
    table = TableBlock(["Unknown", "p-value", "Coverage of its 95% interval"], rows)
    result = "passed" if outcome["passed"] else "failed"
    level = f"a family-wise level of {LEVEL:.0%}"
    return Page(
        f"Calibration: {study_title}",
        [Section("Ranks", [draw_rank_ecdfs(ranks), table])],
        verdict=f"Calibration {result}, with {outcome['replicates']} replicates, at {level}.",
        strength="" if outcome["passed"] else "untrusted",
        reasons=texts(findings),
    )
