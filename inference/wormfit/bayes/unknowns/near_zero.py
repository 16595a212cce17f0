"""A scale for sampling a standard deviation whose posterior reaches down to 0."""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from wormfit.bayes.unknowns.blocks import Tensor

_NEGLIGIBLE = 0.05  # a standard deviation, on the scale where effects add


class NearlyLinear(Transform):
    """The inverse of a softplus, which is linear except for negligible values.

    On the usual log scale, such a posterior has a long flat tail on one side and a cliff on the other, and chains mix
    slowly between the two.
    """

    name, ndim_supp = "nearly_linear", 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Return the sampler's coordinate for a standard deviation."""
        return value / _NEGLIGIBLE + pt.log1mexp(-value / _NEGLIGIBLE)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Return the standard deviation at a coordinate."""
        return _NEGLIGIBLE * pt.softplus(value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Return the log of the slope of `backward`."""
        return pt.log(_NEGLIGIBLE) - pt.softplus(-value)
