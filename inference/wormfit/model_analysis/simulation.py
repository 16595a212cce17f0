"""A model's deterministic trajectory from its initial state: the result of `wormfit.simulate`."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from wormfit.dynamics import evaluate
from wormfit.dynamics.verify import finer
from wormfit.dynamics.verify.trajectory import trajectory
from wormfit.findings.finding import Finding
from wormfit.spec.model import Model


def simulate_model(model: Model, times: Float[np.ndarray, " times"]) -> tuple[pd.DataFrame, list[Finding]]:
    """Return a table with `t` and each compartment and measure, and a finding if finer strata would change it."""
    paths = trajectory(model, times)

    def changes_when_refined(refined: Model) -> list[finer.Discrepancy]:
        amounts = evaluate.paths(refined, {}, times, tolerance=1e-6, rounds=refined.timed_rounds).amounts
        return finer.amount_discrepancies(
            model, paths, refined.as_shown({name: path[0] for name, path in amounts.items()})
        )

    findings = finer.check_refinement(model, changes_when_refined, bool(model.rounds))
    return pd.DataFrame({"t": times, **paths}), findings
