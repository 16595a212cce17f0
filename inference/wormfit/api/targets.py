"""What an intervention is asked of: a model, or the sites of a run."""

from typing import Any

from wormfit.api.arguments import model_or_run
from wormfit.api.doubts import warn_of_r0
from wormfit.dynamics import cautions
from wormfit.errors import bad, require_count, require_known, warn
from wormfit.interventions import setting
from wormfit.interventions.setting import Setting
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings


def settings_of(
    target: Any, fixed: Settings | None, samples: int | None, usual: int, site: str | None = None
) -> tuple[list[Setting], Any]:
    """One for a model, or one for each site of a run; and the run's results."""
    subject = model_or_run(target, fixed)
    if isinstance(subject, Model):
        if site is not None:
            raise bad("--site", "a model has no sites.", "Drop --site, or give a run folder.")
        return [setting.of_model(warn_of_r0(subject))], None
    require_count("--samples", samples := usual if samples is None else samples, 1, 10**6)
    from wormfit.runs.run import results_of  # a model needs none of what opens a run

    results = results_of(subject)
    for message in cautions.of_inputs(results.problem.model):
        warn(message)
    if site is not None:
        require_known("--site", "site", site, results.problem.sites)
    return [
        each for each in setting.of_run(results.problem, results.draws, samples) if site in (None, each.site)
    ], results


def only(settings: list[Setting]) -> Setting:
    if len(settings) > 1:
        raise bad(
            "--site",
            f"the run has {len(settings)} sites, and this is for one.",
            f"Choose one, as in --site {settings[0].site}.",
        )
    return settings[0]
