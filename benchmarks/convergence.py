"""How often a study converges at its first try. STUDY names it, and SEEDS says how many to try, at minutes each."""

import os

from measure import row
from wormfit.bayes import fit
from wormfit.runs import inputs


def main() -> None:
    study = os.environ.get("STUDY", "chad")
    problem, count, at_once = inputs.of_study(study, {}).problem(), int(os.environ.get("SEEDS", 10)), 0
    fit.TRIES = 1  # a further try would only take time
    for seed in range(1, count + 1):
        fitted = fit.fit(problem, seed)
        at_once += not (fitted.findings or fitted.failures)
        figures = f"ESS {fitted.diagnostics.min_ess_bulk:.0f} in {fitted.seconds['sampling']:.0f} s of sampling."
        row(f"Seed {seed}", " ".join([figures, *map(str, [*fitted.findings, *fitted.failures])]))
    row(f"`{study}` at the first try", f"{at_once} seeds of {count}")
