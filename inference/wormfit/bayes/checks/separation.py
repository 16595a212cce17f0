"""Whether the data separate a change in how infection is observed, such as reporting, from a change in transmission.

The change in the observation parameter is measured from each site's first row to its last. It is not separated if the
data hardly narrow it, or if the changes in transmission nearly determine it over the draws.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from wormfit.bayes.checks.learning import CONFOUNDED, LEARNT
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.changes import Change
from wormfit.dynamics.evaluate import evenly
from wormfit.findings import about_change
from wormfit.findings.finding import Finding

_SITES, _ROWS = 8, 12  # that are tested, and of each site's rows those at which the changes are compared


def unseparated_changes(problem: Problem, draws: Draws, prior_draws: Draws) -> list[Finding]:
    """Return a finding for each parameter of the likelihood whose change the data cannot tell from transmission's."""
    of_model, findings = list(problem.space.life_cycle_changes.values()), []
    for change in problem.space.observation_changes.values() if of_model else ():
        sites = evenly(len(problem.design.sites), _SITES).tolist()
        if any(_is_unseparated(change, of_model, site, draws, prior_draws) for site in sites):
            findings.append(about_change.changes_confounded(change.quantity, [each.quantity for each in of_model]))
    return findings


def _is_unseparated(change: Change, of_model: Sequence[Change], site: int, draws: Draws, prior_draws: Draws) -> bool:
    offsets, prior_offsets = (_offsets_at_site(change, site, each) for each in (draws, prior_draws))
    farthest = int(np.argmax((prior_offsets - prior_offsets[:, :1]).std(axis=0)))  # usually the last row
    shift, prior_shift = (each[:, farthest] - each[:, 0] for each in (offsets, prior_offsets))
    if not prior_shift.std() > 0:  # its covariates do not change at this site
        return False
    predictors = np.column_stack([np.ones(len(shift)), *(_offsets_at_site(each, site, draws) for each in of_model)])
    explained = predictors @ np.linalg.lstsq(predictors, shift)[0]
    return bool(shift.std() > (1 - LEARNT) * prior_shift.std() or explained.std() >= CONFOUNDED * shift.std())


def _offsets_at_site(change: Change, site: int, draws: Draws) -> Float[np.ndarray, "draws rows"]:
    """Return a change's offsets at some of a site's rows, in order of time."""
    spans = np.unique(change.timeline.spans[change.timeline.site_of_row == site], axis=0)
    chosen = spans[evenly(len(spans), _ROWS)]
    return np.asarray(change.of_rows(draws, np.full(len(chosen), site), chosen))
