"""Two towns that exchange equal numbers, and so each keep their size."""

import numpy as np
import pytest

import wormfit
from examples import case
from wormfit.dynamics.verify import long_run

TOWNS = case("rounds/two-towns.toml")


@pytest.mark.slow
def test_the_cycle_keeps_each_towns_size():
    result = wormfit.equilibrium(TOWNS)
    state = result["endemic"]["state"]
    assert (state["S1"] + state["I1"], state["S2"] + state["I2"]) == pytest.approx((1000, 10000), rel=1e-9)
    assert state["I1"] == pytest.approx(706, abs=0.5) and result["R0"] == pytest.approx(2.860, abs=5e-4)


def test_the_infected_go_back_to_their_own_town(write):
    model = write("m.toml", f"extends = '{TOWNS}'\ninitial = {{ S2 = 4000, I2 = 6000 }}")
    assert wormfit.r0(model)["R0"] == pytest.approx(2.860, abs=5e-4)


@pytest.mark.slow
def test_the_long_run_contradicts_a_cycle_with_other_totals(write):
    """The cycle that is checked is a true one, but of towns with other sizes."""
    moved = write("m.toml", f"extends = '{TOWNS}'\ninitial = {{ S1 = 3365, S2 = 7625 }}")
    end = wormfit.simulate(moved, 3650, every=3650).iloc[-1:]
    cycle, growth = {name: end[name].to_numpy() for name in end}, np.array([-0.05])
    (finding,) = long_run.check_cycle(wormfit.load_model(TOWNS), {}, cycle, growth)
    assert finding.is_untrusted and finding.code == "cycle_contradicted"
