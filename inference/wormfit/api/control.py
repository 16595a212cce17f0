"""Optimal control. What only a run or a figure needs is imported late, as it takes longer than the work."""

from typing import Any

from wormfit.api.arguments import check_figures, draw, require_positive
from wormfit.api.targets import only, settings_of
from wormfit.errors import require_count, warn
from wormfit.interventions import control
from wormfit.report.text import plain
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import Settings


def optimize(
    target: Any,
    until: float,
    *,
    knots: int = control.KNOTS,
    iterations: int = control.ITERATIONS,
    subsets: bool = True,
    site: str | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """The schedule of the model's controls with the least cost over a time `until`; for a run, the least mean cost."""
    check_figures(force, plot)
    require_positive("--until", until)
    require_count("--knots", knots, 2, 5000)
    require_count("--iterations", iterations, 1, 10**6)
    settings, results = settings_of(target, set, samples, control.DRAWS, site)
    found = control.optimize(only(settings), until, knots, iterations, subsets)
    costs, doubt = found.pop("costs"), results.doubt if results else ""
    if results:
        from wormfit.bayes.posterior import interval

        found |= {"draws": len(costs), "cost_over_draws": interval(costs)}
    if not found["converged"]:
        doubt = f"Not converged: do not use. {doubt}"
        warn(
            "The optimiser did not converge, so a cheaper schedule may exist. Allow more --iterations.", untrusted=True
        )
    if plot:
        from wormfit.report.intervention_figures import schedules

        draw(plot, force, lambda: schedules(found, settings[0].model), doubt)
    return plain(found)
