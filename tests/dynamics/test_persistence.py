"""Endemic states, breakpoints and folds, in models with groups, mean burdens and mating."""

import numpy as np
import pytest

import wormfit
from examples import SCHOOL, case
from wormfit.dynamics import evaluate


def test_hosts_stay_in_their_groups():
    result = wormfit.equilibrium(case("two-groups.toml"))
    assert result["disease_free"]["state"] == pytest.approx({"S_H": 0.2, "I_H": 0, "S_L": 0.8, "I_L": 0})
    assert (result["R0"], result["endemic"]["state"]["I_H"]) == pytest.approx((2.001332, 0.100328), abs=1e-6)
    assert (result["R0_to_persist"], result["breakpoint"]) == (1, None)


def test_a_mean_burden_settles_at_its_closed_form():
    assert wormfit.equilibrium(case("mean-burden.toml"))["endemic"]["state"] == pytest.approx({"M": 20})
    model = wormfit.load_model(case("mean-burden.toml"))
    assert evaluate.endemic_amounts(model, {})["M"] == pytest.approx([20])


def test_a_mean_burden_below_its_threshold_has_no_endemic_state(write):
    fading = write("m.toml", case("mean-burden.toml").read_text().replace("3 * M", "0.9 * M"))
    assert wormfit.equilibrium(fading)["endemic"] is None


def test_worms_that_must_mate_have_an_endemic_state_and_a_breakpoint(cli):
    result = cli("equilibrium", case("mating.toml"), "--json")
    assert result.status == 0 and result.json["R0"] == 0 and "must mate" in result.err
    burdens = [result.json[name]["state"]["M"] for name in ("endemic", "breakpoint")]
    assert burdens == pytest.approx([9.639229, 0.215264], abs=1e-6)


def test_worms_that_must_mate_persist_only_above_the_fold(cli):
    above, below = (cli("equilibrium", case("mating.toml"), "--set", f"Rzero={x}", "--json") for x in (1.4961, 1.496))
    assert above.json["endemic"] and above.json["breakpoint"] and below.json["endemic"] is None


def test_a_backward_bifurcation_has_its_closed_form_states_and_fold(cli):
    result = cli("equilibrium", case("leaky-vaccine.toml"), "--set", "phi=0.1", "--json")
    assert result.json["R0"] < 1 and "persists here" in result.err

    def beta_for(infected):
        """Return the beta at which this share is infected, which is a root of a quadratic."""
        return np.roots(
            [0.1 * infected * (1 - infected), (1 - infected) * 0.03 - 1.01 * 0.1 * infected, -1.01 * 0.12]
        ).max()

    assert [beta_for(result.json[name]["state"]["I"]) for name in ("endemic", "breakpoint")] == pytest.approx([3, 3])
    least = min(map(beta_for, np.linspace(0.01, 0.6, 2000)))
    assert result.json["R0_to_persist"] == pytest.approx(result.json["R0"] * least / 3, rel=1e-5)


def test_hosts_that_only_their_parasite_limits_have_an_equilibrium_but_no_r0(write):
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
    result, hosts = wormfit.equilibrium(write("m.toml", text)), 100 * 2.6 / 3.4
    assert result["R0"] is result["disease_free"] is None and "grows for ever" in result["no_R0"]
    assert result["endemic"]["state"] == pytest.approx({"H": hosts, "P": 5 * hosts})


def test_a_running_total_does_not_stop_the_search(write):
    text = case("last-cases.toml").read_text().replace("flows = [", 'flows = [{ to = "D", rate = "mu * I" },')
    text += '[populations.dead]\nrole = "environment"\ncompartments = ["D"]'
    with pytest.warns(wormfit.WormfitWarning, match="nothing leaves D"):
        state = wormfit.equilibrium(write("m.toml", text))["endemic"]["state"]
    assert state["I"] == pytest.approx(1e6 * (1 - 0.20004 / 0.3)) and state["D"] is None


@pytest.mark.parametrize("births", [1e-4, 1e-7])
def test_the_equilibrium_is_found_with_slow_births_and_fast_recovery(write, births):
    flows = f'[[flows]]\nfrom = "R"\nto = "S"\nrate = "{births} * R"\n'
    model = wormfit.load_model(write("m.toml", SCHOOL + flows))
    infected = 763 * (1 - 0.5 / 1.7) * births / (births + 0.5)
    assert wormfit.equilibrium(model)["endemic"]["state"]["I"] == pytest.approx(infected)
    assert evaluate.endemic_amounts(model, {})["I"] == pytest.approx([infected])


def test_two_alternating_hosts_have_type_reproduction_numbers_of_r0_squared():
    result = wormfit.r0(case("two-hosts.toml"))
    assert result["R0"] == pytest.approx(2.152, abs=1e-3) and result["by_host"] == {"dogs": 0, "sheep": 0}
    assert result["R0_by_type"] == pytest.approx(dict.fromkeys(["dogs", "sheep"], result["R0"] ** 2))


def test_an_r0_that_a_small_infection_contradicts_is_not_trusted(cli, monkeypatch):
    correct = evaluate.reproduction_at_values

    def one_percent_high(*arguments):
        return {name: 1.01 * value for name, value in correct(*arguments).items()}

    monkeypatch.setattr(evaluate, "reproduction_at_values", one_percent_high)
    for name in ("two-groups.toml", "campaigns.toml"):
        result = cli("r0", case(name))
        assert result.status == 3 and "disagrees with the growth" in result.err
