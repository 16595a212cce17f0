"""Stratified and large models, against independently computed values."""

import re

import jax
import numpy as np
import pytest

import wormfit
from examples import ROOT, case, large_model, with_text
from wormfit.dynamics import evaluate
from wormfit.dynamics.r0.next_generation import reproduction
from wormfit.dynamics.system import system_of
from wormfit.dynamics.xla import engine

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitWarning")


@pytest.mark.parametrize(
    ("name", "r0", "hosts", "infected"),
    [
        ("ages", 2.092124090, [111.111111, 177.777778, 711.111111], [30.4715909, 99.8150597, 128.7976508]),
        ("patches", 1.413956513, [141.843972, 652.482270, 1205.673759], [44.6522875, 42.7376184, 66.7603682]),
    ],
)
def test_counted_hosts_have_the_reference_equilibrium(name, r0, hosts, infected):
    model = wormfit.load_model(case(f"strata/{name}.toml"))
    equilibria, (stratum,) = wormfit.equilibrium(model), model.strata.values()
    state = equilibria["endemic"]["state"]
    assert equilibria["R0"] == pytest.approx(r0, rel=1e-8)
    assert [state[f"I[{level}]"] for level in stratum.levels] == pytest.approx(infected, rel=1e-7)
    assert [state[f"I[{level}]"] + state[f"S[{level}]"] for level in stratum.levels] == pytest.approx(hosts, rel=1e-7)
    assert state["I"] == pytest.approx(sum(infected), rel=1e-7)


def test_mean_burdens_have_the_reference_equilibrium(write):
    school = "[measures.school]\nshare = \"nb_prevalence(2 * M, k)[age = '5-14']\""
    model = wormfit.load_model(write("m.toml", with_text("strata/worms.toml", school)))
    equilibria = wormfit.equilibrium(model)
    state = equilibria["endemic"]["state"]
    assert (equilibria["R0"], equilibria["R0_to_persist"]) == pytest.approx((2.380932207, 1.561387895), rel=1e-7)
    assert (state["L"], state["M[5-9]"]) == pytest.approx((6.86166632, 10.8216183), rel=1e-7)
    assert evaluate.once_settled(model, {}, (model.measures["school"],))[0, 0] == pytest.approx(0.920175035, rel=1e-7)
    shares = model.strata["age"].shares
    assert state["M"] == pytest.approx(np.dot(shares, [state[f"M[{level}]"] for level in model.strata["age"].levels]))


def test_a_levels_part_is_its_r0_with_the_others_as_dead_ends(write):
    whole = wormfit.r0(case("strata/patches.toml"))
    alone = wormfit.r0(case("strata/patches.toml"), set={"wetness": 0, "wetness[hill]": 0.3})
    assert whole["by_level"]["hill"] == pytest.approx(alone["R0"], rel=1e-10)


def test_the_program_is_as_long_for_many_ages_as_for_few(write):
    def steps(count):
        matrix = (1 + np.arange(count**2).reshape(count, count) % 7).tolist()
        changes = ("[0, 5, 15]", str(list(range(count)))), ("[110, 170, 700]", "100"), ("[1, 8, 11]", "1")
        text = with_text("strata/ages.toml", *changes, ("[[2, 1, 1], [0.5, 6, 1], [0.2, 0.4, 1.5]]", str(matrix)))
        network = system_of(wormfit.load_model(write("m.toml", text))).network
        return len(network.lower_on_state([network.rates], network._group_by_origin(enumerate(network.rates))))

    assert steps(80) <= steps(20)


def test_lapack_gets_one_matrix_at_a_time():
    """Batches of them, from several threads, can leave all of XLA's threads waiting for each other."""
    with engine():
        system = system_of(wormfit.load_model(ROOT / "tests" / "cases" / "strata" / "provinces.toml"))
        program = jax.jit(lambda: reproduction(system, {}, ("R0",), 0.0, 9)).lower().as_text()
    shapes = re.findall(r"lapack_dgetrf.*: \(tensor<([\dx]+)xf64>", program)
    assert len(shapes) > 1
    assert all(shape.count("x") == 1 for shape in shapes)


@pytest.mark.parametrize(
    ("name", "key", "r0", "day", "infected"),
    [
        ("seir-48-ages", "R0", 2.132879427, 100, [870_330.66]),
        pytest.param("malaria", "R0_per_generation", 4.347375, 365, [3905.501, 454.3999], marks=pytest.mark.slow),
    ],
)
def test_a_large_model_without_strata_has_the_reference_r0_and_trajectory(name, key, r0, day, infected):
    model = wormfit.load_model(large_model(name))
    assert wormfit.r0(model)[key] == pytest.approx(r0, rel=1e-6)
    last = wormfit.simulate(model, day, every=day).iloc[-1]
    assert [last[list(x.infected)].sum() for x in model.populations.values() if x.infected] == pytest.approx(
        infected, rel=1e-6
    )


def test_aggregation_that_falls_with_the_burden_has_r0_in_the_limit():
    model = wormfit.load_model(large_model("falling-aggregation"))
    assert 0 < evaluate.reproduction_at_values(model, ["R0"])["R0"] < 1
