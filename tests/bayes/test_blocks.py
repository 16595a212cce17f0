"""Each block of unknowns describes one distribution, whether it is drawn in NumPy or sampled through PyMC."""

import numpy as np
import pymc as pm
import pytensor
import pytest

from wormfit.bayes.unknowns.blocks import IndependentPriors, PriorSampler, PriorsWithCoverageLimit
from wormfit.bayes.unknowns.effects import Group
from wormfit.spec.priors import Prior

PRIORS = {
    "spread": Prior("normal", (0.0, 1.0), lower=0.0),
    "shifted": Prior("lognormal", (0.0, 2.0), shift=1.0),
    "wide": Prior("loguniform", (0.01, 10.0), upper=5.0),
}
TREATMENT = {"never_treated": Prior("beta", (2.0, 5.0)), "coverage": Prior("uniform", (0.5, 0.9))}
GROUP = Group("herd", ("herd",), ("a", "b"), np.array([0, 0, 1]), "spread", "each herd", np.array([3.0, 40.0]))
BLOCKS = {
    "independent": [IndependentPriors(PRIORS, ("shifted",), 3)],
    "coverage": [PriorsWithCoverageLimit(TREATMENT, ("coverage",), 3, ("coverage",), "study")],
    "group": [IndependentPriors(PRIORS, (), 3), GROUP],
}


def draw(blocks, count):
    sampler, draws = PriorSampler(count, np.random.default_rng(0), 0.99, False), {}
    for block in blocks:
        draws |= block.draw_from_prior(draws, sampler)
    return draws


@pytest.mark.parametrize("blocks", BLOCKS.values(), ids=BLOCKS)
def test_the_free_values_of_a_draw_give_that_draw_in_pymc(blocks):
    draws, unknowns, free_values = draw(blocks, 1), {}, {}
    with pytensor.config.change_flags(cxx="", floatX="float64"), pm.Model(coords={"site": list("abc")}) as model:
        for block in blocks:
            unknowns |= block.add_to_pymc(unknowns)
            free_values |= block.free_values(draws)
        compute = pytensor.function(model.free_RVs, list(unknowns.values()), mode="FAST_COMPILE")
        values = compute(*(free_values[variable.name][0] for variable in model.free_RVs))
    assert unknowns.keys() == draws.keys()
    for name, value in zip(unknowns, values, strict=True):
        assert value == pytest.approx(draws[name][0], rel=1e-12), name


def test_no_draw_treats_more_hosts_than_are_ever_treated():
    draws = draw(BLOCKS["coverage"], 500)
    assert (draws["coverage"] + draws["never_treated"][:, None]).max() < 1
