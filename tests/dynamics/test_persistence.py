"""Groups, burdens and folds."""

import numpy as np
import pytest

import wormfit
from examples import SCHOOL, case
from wormfit.dynamics import evaluate


def test_hosts_stay_in_their_groups():
    found = wormfit.equilibrium(case("two-groups.toml"))
    assert found["disease_free"]["state"] == pytest.approx({"S_H": 0.2, "I_H": 0, "S_L": 0.8, "I_L": 0})
    assert (found["R0"], found["endemic"]["state"]["I_H"]) == pytest.approx((2.001332, 0.100328), abs=1e-6)
    assert (found["R0_to_persist"], found["breakpoint"]) == (1, None)


def test_a_mean_burden(write):
    assert wormfit.equilibrium(case("mean-burden.toml"))["endemic"]["state"] == pytest.approx({"M": 20})
    model = wormfit.load_model(case("mean-burden.toml"))
    assert evaluate.endemic_amounts(model, {})["M"] == pytest.approx([20])
    fading = write("m.toml", case("mean-burden.toml").read_text().replace("3 * M", "0.9 * M"))
    assert wormfit.equilibrium(fading)["endemic"] is None


def test_worms_that_must_mate(cli):
    found = cli("equilibrium", case("mating.toml"), "--json")
    assert found.status == 0 and found.json["R0"] == 0 and "must mate" in found.err
    burdens = [found.json[name]["state"]["M"] for name in ("endemic", "breakpoint")]
    assert burdens == pytest.approx([9.639229, 0.215264], abs=1e-6)
    above, below = (cli("equilibrium", case("mating.toml"), "--set", f"Rzero={x}", "--json") for x in (1.4961, 1.496))
    assert above.json["endemic"] and above.json["breakpoint"] and below.json["endemic"] is None


def test_a_backward_bifurcation(cli):
    found = cli("equilibrium", case("leaky-vaccine.toml"), "--set", "phi=0.1", "--json")
    assert found.json["R0"] < 1 and "persists here" in found.err

    def needed(infected):
        """The beta at which this share is infected: a root of a quadratic."""
        return np.roots(
            [0.1 * infected * (1 - infected), (1 - infected) * 0.03 - 1.01 * 0.1 * infected, -1.01 * 0.12]
        ).max()

    assert [needed(found.json[name]["state"]["I"]) for name in ("endemic", "breakpoint")] == pytest.approx([3, 3])
    least = min(map(needed, np.linspace(0.01, 0.6, 2000)))
    assert found.json["R0_to_persist"] == pytest.approx(found.json["R0"] * least / 3, rel=1e-5)


def test_hosts_that_only_their_parasite_holds_in_check(write):
    text = """
    time_unit = "year"
    flows = [
      { to = "H", rate = "0.5 * H" },
      { from = "H", rate = "0.1 * P" },
      { to = "P", rate = "6 * P * H / (100 + H)", infection = true },
      { from = "P", rate = "1.1 * P + 0.1 * 3 * P * P / H" },
    ]
    populations.grouse = { role = "host", compartments = ["H", "P"], infected = ["P"] }
    initial = { H = 50, P = 20 }
    """
    found, hosts = wormfit.equilibrium(write("m.toml", text)), 100 * 2.6 / 3.4
    assert found["R0"] is found["disease_free"] is None and "grows for ever" in found["no_R0"]
    assert found["endemic"]["state"] == pytest.approx({"H": hosts, "P": 5 * hosts})


def test_a_running_total_does_not_stop_the_search(write):
    text = case("last-cases.toml").read_text().replace("flows = [", 'flows = [{ to = "D", rate = "mu * I" },')
    text += '[populations.dead]\nrole = "environment"\ncompartments = ["D"]'
    with pytest.warns(wormfit.WormfitWarning, match="nothing leaves D"):
        state = wormfit.equilibrium(write("m.toml", text))["endemic"]["state"]
    assert state["I"] == pytest.approx(1e6 * (1 - 0.20004 / 0.3)) and state["D"] is None


@pytest.mark.parametrize("births", [1e-4, 1e-7])
def test_slow_births_beside_fast_recovery(write, births):
    flows = f'[[flows]]\nfrom = "R"\nto = "S"\nrate = "{births} * R"\n'
    model = wormfit.load_model(write("m.toml", SCHOOL + flows))
    infected = 763 * (1 - 0.5 / 1.7) * births / (births + 0.5)
    assert wormfit.equilibrium(model)["endemic"]["state"]["I"] == pytest.approx(infected)
    assert evaluate.endemic_amounts(model, {})["I"] == pytest.approx([infected])


def test_each_hosts_type_reproduction_number():
    found = wormfit.r0(case("two-hosts.toml"))
    assert found["R0"] == pytest.approx(2.152, abs=1e-3) and found["by_host"] == {"dogs": 0, "sheep": 0}
    assert found["R0_by_type"] == pytest.approx(dict.fromkeys(["dogs", "sheep"], found["R0"] ** 2))


def test_an_r0_that_a_small_infection_contradicts_is_not_trusted(cli, monkeypatch):
    right = evaluate.reproduction_at_values
    monkeypatch.setattr(evaluate, "reproduction_at_values", lambda *x: {k: 1.01 * v for k, v in right(*x).items()})
    for name in ("two-groups.toml", "campaigns.toml"):
        found = cli("r0", case(name))
        assert found.status == 3 and "disagrees with the growth" in found.err
