"""The types of the arrays and mappings that the functions of `dynamics` pass to each other."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

AnyArray: TypeAlias = Array | np.ndarray  # for code that serves both JAX and NumPy
Numeric: TypeAlias = Array | np.ndarray | float
Scalar: TypeAlias = Float[Array, ""] | float
Tree: TypeAlias = PyTree  # arrays in nested tuples and dicts, whose structure is the caller's choice

# A value for each name that an expression may use. Parameters, compartments and `t` go by the model file's names.
# Names that begin with "#" are wormfit's, and cannot clash with a user's: "#0" is a switch (`system.py`), "#date" and
# "#held" are the time of dated changes (`drivers.py`), "#event 0" marks a round (`events.py`), and "#mesh" carries a
# parameter set's mesh of the season (`solvers/mesh.py`).
Values: TypeAlias = Mapping[str, Numeric]

# Many parameter sets at once, such as a posterior's draws. Each set is called a point. The mapping has an array for
# each varied parameter, with the point on its first axis. An empty mapping is one point: the model's listed values.
Points: TypeAlias = Mapping[str, np.ndarray]

# The time at which dated changes (trends and one-off steps, but not the season) are held, or None to let them run.
FrozenTime: TypeAlias = Scalar | None
