"""One step of RODAS4 (Hairer and Wanner 1996, IV.7), a Rosenbrock method of order 4 that is stable for stiff rates.

The method is linearly implicit, so it has no iteration that could fail, and JAX can differentiate it as it stands. The
fixed-step solver (`rk4.py`) uses it for stiff models.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from wormfit.dynamics.arrays import Tree
from wormfit.dynamics.solvers.linear import inverse, matvec

# In each stage, _A weights the earlier stages in the state, and _C weights them in the right-hand side.
# _NODES are the stages' times as shares of the step, and _DRIFTS weight the field's derivative in time.
_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_WEIGHTS = (*_FIFTH, 1.0, 1.0)


def _square(rows: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """Pad the rows of a triangular table with zeros."""
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])


def step(change: Callable[[Tree, Array], Tree], state: Tree, length: Array) -> Tree:
    """Return the state after one step. `change` takes a state, and the share of the step that has passed."""
    start, unflatten = ravel_pytree(state)

    def slope(vector: Array, share: Array) -> Array:
        return ravel_pytree(change(unflatten(vector), share))[0]

    jacobian = jax.jacfwd(lambda x: slope(x[:-1], x[-1]))(jnp.append(start, 0.0))
    inverted, drift = inverse(jnp.eye(len(start)) / _GAMMA - length * jacobian[:, :-1]), jacobian[:, -1]

    def stage(stages: Array, row: Tree) -> tuple[Array, None]:
        selector, ahead, carried, node, drifted = row
        right_side = length * (slope(start + matvec(stages, ahead), node) + drifted * drift) + matvec(stages, carried)
        return stages + matvec(inverted, right_side)[:, None] * selector[None, :], None

    tableau = (np.eye(len(_A)), _square(_A), _square(_C), np.array(_NODES), np.array(_DRIFTS))
    stages = lax.scan(stage, jnp.zeros((len(start), len(_A))), tableau)[0]
    return unflatten(start + matvec(stages, jnp.array(_WEIGHTS)))
