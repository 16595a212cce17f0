"""The type of the arrays in a likelihood, which is written once for several array libraries."""

from typing import Any, TypeAlias

# A NumPy array, a JAX array or a PyTensor variable. This package may import only the first, so it cannot name the
# others. A function that takes one often takes `xp` too: the module whose functions work on it, such as `numpy`.
Tensor: TypeAlias = Any
