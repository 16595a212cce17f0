"""Moving a site's own draws to the values of R0 that a formula's joint draws give it."""

import numpy as np
from jaxtyping import Float

from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate

_NEIGHBOURS = 8  # on each side in the order of R0, among which a draw is chosen


def weigh_again(
    alone: Draws, sampled: str, scale: str, joint_r0: Float[np.ndarray, " draws"], random: np.random.Generator
) -> Draws:
    """Return a draw of a site's unknowns for each joint draw of its R0, whose form is named `sampled`.

    Given R0, the other unknowns depend only on the site's own data. So they come from one of its own draws with nearly
    that R0. Every form of R0 is proportional to the `scale` parameter, so one factor then makes R0 exact.
    """
    order = np.argsort(alone[sampled][:, 0])
    ranks = np.clip(np.searchsorted(alone[sampled][order, 0], joint_r0), _NEIGHBOURS, len(order) - _NEIGHBOURS)
    draws = evaluate.subset(alone, order[ranks + random.integers(-_NEIGHBOURS, _NEIGHBOURS, len(ranks))])
    factors = joint_r0[:, None] / draws[sampled]
    return draws | {name: factors * draws[name] for name in {"R0", "R0_final", sampled, scale} & draws.keys()}
