"""The public function for optimal control."""

from wormfit import defaults
from wormfit.api.arguments import Target, check_figures, draw
from wormfit.api.targets import open_posterior
from wormfit.errors import option, require_count
from wormfit.findings import about_sampling
from wormfit.findings.finding import tell
from wormfit.interventions.asking import ask
from wormfit.interventions.control import query as control
from wormfit.serialise import to_json_value
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import Settings
from wormfit.spec.times import require_interval
from wormfit.types import OptimalControl

_DRAWS = 32


def optimize(
    target: Target,
    until: float,
    *,
    knots: int = defaults.CONTROL_KNOTS,
    iterations: int = defaults.CONTROL_ITERATIONS,
    subsets: bool = defaults.CONTROL_SUBSETS,
    site: str | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> OptimalControl:
    """Find the schedule of a model's controls with the least cost; for a run, the least mean cost.

    Args:
        target: A model (a file, a bundled name or a loaded one), a run (a `Run` or its folder), or a batch's folder.
        until: How long the schedule lasts, in the model's unit.
        knots: The number of the schedule's straight pieces.
        iterations: The most for each set of controls.
        subsets: Compare every subset of the controls.
        site: One site of a run or a batch.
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
    require_interval(option("until"), until)
    require_count(option("knots"), knots, 2, 5000)
    require_count(option("iterations"), iterations, 1, 10**6)
    with open_posterior(target, _DRAWS if samples is None else samples, settings=set, site=site) as posterior:
        answers = ask(posterior, control.ControlQuery(until, knots, iterations, subsets))
    answers.tell_findings()
    (result,) = answers.results
    optimum: OptimalControl = to_json_value(result)
    doubt = posterior.doubt
    if not result.converged:
        doubt = f"Not converged: do not use. {doubt}"
        tell(about_sampling.optimiser_not_converged())
    if plot:
        from wormfit.report.figures.intervention_figures import (
            draw_schedules,  # importing it takes longer than the work
        )

        draw(plot, force, lambda: draw_schedules(optimum, posterior.model), doubt)
    return optimum
