"""Optimal control. What only a run or a figure needs is imported late, as it takes longer than the work."""

from wormfit.api.arguments import Target, check_figures, draw
from wormfit.api.targets import only, settings_of
from wormfit.errors import require_count
from wormfit.findings import about_sampling
from wormfit.findings.finding import tell
from wormfit.interventions import control
from wormfit.serialise import to_json_value
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import Settings
from wormfit.spec.times import require_interval
from wormfit.types import OptimalControl


def optimize(
    target: Target,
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
) -> OptimalControl:
    """Find the schedule of a model's controls with the least cost; for a run, the least mean cost.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        until: How long the schedule lasts, in the model's unit.
        knots: The number of the schedule's straight pieces.
        iterations: The most for each set of controls.
        subsets: Compare every subset of the controls.
        site: One site of a run.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.

    Returns:
        The `cost`, the `controls` at the times `t`, and whether the optimiser `converged`.

    Examples:
        >>> wormfit.optimize("thelaziasis-burden", 365)["cost"]
    """
    check_figures(force, plot)
    require_interval("--until", until)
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
        tell(about_sampling.optimiser_not_converged())
    if plot:
        from wormfit.report.figures.intervention_figures import schedules

        draw(plot, force, lambda: schedules(found, settings[0].model), doubt)
    return to_json_value(found)
