"""Mating, breakpoints and the negative binomial functions, against independently computed values."""

import warnings
from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import wormfit
from examples import ROOT, case
from wormfit.dynamics import evaluate
from wormfit.dynamics.backends import compute
from wormfit.dynamics.bifurcation import fold, persistence
from wormfit.dynamics.xla import engine
from wormfit.errors import WormfitWarning
from wormfit.spec.expressions import algebra, calculus, expression

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitWarning")
ASCARIS = (ROOT / "models" / "ascaris.toml").read_text()
TEXTBOOK = {
    "nb_prevalence(m, k)": lambda m, k, z: 1 - (1 + m / k) ** -k,
    "nb_crowding(m, k, z)": lambda m, k, z: (1 + m * (1 - z) / k) ** -(k + 1),
    "nb_mating(m, k)": lambda m, k, z: 1 - (1 + m / k) ** -(k + 1),
    "nb_mating(m, k, z)": lambda m, k, z: 1 - ((1 + m * (1 - z) / k) / (1 + m * (2 - z) / k)) ** (k + 1),
}


@pytest.mark.parametrize("text", TEXTBOOK)
@pytest.mark.parametrize("m", [1e-12, 1e-5, 0.4, 3000.0])
@engine()
def test_the_functions_and_their_slopes_match_80_digit_arithmetic(text, m):
    node, values = expression.parse(text, "test"), {"m": m, "k": 0.3, "z": 0.9}
    with localcontext(prec=80):
        exact, step = TEXTBOOK[text], Decimal("1e-40")
        mean, k, z = map(Decimal, values.values())
        value, slope = float(exact(mean, k, z)), float((exact(mean + step, k, z) - exact(mean, k, z)) / step)
    computed, slopes = jax.value_and_grad(lambda point: compute(node, point))(values)
    assert (computed, algebra.evaluate(node, values)) == pytest.approx((value, value), rel=1e-12, abs=0)
    assert (slopes["m"], algebra.evaluate(calculus.derivative(node, "m"), values)) == pytest.approx(
        (slope,) * 2, 1e-9, 0
    )
    assert np.isfinite(list(slopes.values())).all()


@pytest.mark.parametrize("count", [1.0, 33.0, 400.0])
def test_the_share_above_a_count_matches_scipy(count):
    mean, k = np.meshgrid(np.geomspace(1e-3, 1e4, 40), [0.02, 0.3, 2, 50])
    exact = stats.nbinom.sf(count, k, k / (k + mean))
    assert algebra.evaluate(("above", "m", "k", count), {"m": mean, "k": k}) == pytest.approx(exact, 2e-5, 1e-200)


@pytest.mark.parametrize(
    ("model", "r0", "to_persist", "endemic", "breakpoint"),
    [
        ("ascaris", 3, 1.496049773, {"M": 9.639229166}, {"M": 0.215263745}),
        ("filariasis", 2.112980769, 1.448027049, {"W": 6.74125134, "Z": 0, "M": 32.6454083}, {"W": 0.29647681}),
    ],
)
def test_bundled_models_have_their_reference_states_and_folds(model, r0, to_persist, endemic, breakpoint, cli):
    outcome = cli("equilibrium", model, "--json")
    result = outcome.json
    assert outcome.status == 0 and result["disease_free"]["stable"] and result["endemic"]["stable"]
    assert (result["R0"], result["R0_to_persist"]) == pytest.approx((r0, to_persist), rel=1e-7)
    for name, state in (("endemic", endemic), ("breakpoint", breakpoint)):
        assert {key: result[name]["state"][key] for key in state} == pytest.approx(state, rel=1e-7, abs=0)


@pytest.mark.slow
def test_filariasis_has_its_reference_state_after_five_rounds(write):
    text = 'extends = "filariasis"\n[initial]\nW = 6.74125134\nM = 32.6454083\nL = 0.87636267\n'
    end = wormfit.simulate(write("m.toml", text + "[[rounds]]\nfirst = 0\nevery = 12\ncount = 5"), 60).iloc[-1]
    wanted = [1.31770462, 0.22957564, 3.90378447, 0.45352652]
    assert end[["W", "Z", "M", "prevalence[people]"]].tolist() == pytest.approx(wanted, rel=1e-6)


@pytest.mark.slow
def test_further_rounds_of_filariasis_give_the_reference_levels():
    row = wormfit.rounds("filariasis", 12, 0.01).iloc[0]
    assert [row["level"]["median"][n] for n in (0, 5)] == pytest.approx([0.639495188, 0.45352652], rel=1e-6)


def least_r0(k, crowding):
    """Return the least R0 that sustains ascaris, whose endemic states have R0 = 1 / (crowding × mating)."""
    z = np.exp(-crowding)
    terms = [TEXTBOOK[text] for text in ("nb_crowding(m, k, z)", "nb_mating(m, k, z)")]
    minimum = optimize.minimize_scalar(lambda x: 1 / np.prod([f(np.exp(x), k, z) for f in terms]), bounds=(-8, 8))
    return minimum.fun


def test_the_fold_and_its_gradient_are_exact_over_wide_priors():
    model, random = wormfit.load_model("ascaris"), np.random.default_rng(0)
    points = {
        "beta": np.full(60, 3.0),
        "k": 10 ** random.uniform(-2.5, 2, 60),
        "crowding": 10 ** random.uniform(-4, 0.3, 60),
    }
    exact = np.array(list(map(least_r0, points["k"], points["crowding"])))
    assert 3 / fold.relative_r0s(model, points) == pytest.approx(exact, rel=1e-8)
    with engine():
        system = evaluate.with_r0(model, points)
        slope = jax.jit(jax.grad(lambda k: 3 / fold.relative_r0(system, {"beta": 3.0, "k": k, "crowding": 0.07})))(0.8)
    assert slope == pytest.approx((least_r0(0.801, 0.07) - least_r0(0.799, 0.07)) / 0.002, rel=1e-4)


@pytest.mark.parametrize("name", ["ascaris", "filariasis"])
def test_a_fit_finds_the_upper_state_just_past_the_fold_and_far_beyond(name):
    model, random = wormfit.load_model(name), np.random.default_rng(1)
    points = {"beta": np.ones(80), "k": 10 ** random.uniform(-2.3, 1, 80)}
    points["beta"] = (1 + 10 ** random.uniform(-4, 2.5, 80)) / fold.relative_r0s(model, points)
    r0 = evaluate.reproduction_numbers(model, points, ["R0"])["R0"]
    exact = [each.endemic[0] for each in persistence.endemic_states(persistence.field_of(model, points), r0)]
    assert evaluate.endemic_amounts(model, points)[model.compartments[0]] == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_where_a_lone_worm_can_breed_there_may_be_no_breakpoint(write):
    model = write("m.toml", ASCARIS.replace('"nb_mating(M, k, z)"', '"0.8 + 0.001 * nb_mating(M, k, z)"'))
    result = wormfit.equilibrium(model)
    assert (result["R0"], result["R0_to_persist"], result["breakpoint"]) == (
        pytest.approx(3),
        pytest.approx(1.25),
        None,
    )
    assert fold.relative_r0s(wormfit.load_model(model), {"beta": np.array([3.0])}) == pytest.approx(2.4)
    assert wormfit.rounds(model, 1, 0.01)["to_interrupt"][0] is None


@pytest.mark.slow
def test_the_rounds_that_interrupt_ascaris_match_scipy():
    z = np.exp(-0.07)

    def change(_, y):
        eggs = (
            3
            * y[0]
            * np.prod([TEXTBOOK[x](max(y[0], 0), 0.8, z) for x in ("nb_crowding(m, k, z)", "nb_mating(m, k, z)")])
        )
        return [y[1] - y[0], 6 * (eggs - y[1])]

    state, needed = np.full(2, 9.639229166), 0
    while solve_ivp(change, (0, 100), state, "LSODA", rtol=1e-9).y[0, -1] > 0.1:
        state, needed = solve_ivp(change, (0, 0.5), state * [1 - 0.735, 1], rtol=1e-10).y[:, -1], needed + 1
    assert needed > 2 and wormfit.rounds("ascaris", 0.5, 0.01)["to_interrupt"][0]["median"] == needed


@pytest.mark.slow
def test_the_threshold_of_elimination_is_at_the_fold():
    result = wormfit.threshold("ascaris", "beta")
    assert (result["value"], result["elimination"]) == pytest.approx((1, 1.496049773), rel=1e-6)


@pytest.mark.slow
def test_a_sweep_shows_the_breakpoint_beyond_the_fold(tmp_path):
    rows = wormfit.sweep("ascaris", {"beta": (1, 3)}, points=5, plot=tmp_path / "sweep.svg")
    assert rows["breakpoint_burden[people]"].isna().tolist() == [True, False, False, False, False]
    ends = rows[["burden[people]", "breakpoint_burden[people]"]].iloc[-1].tolist()
    assert ends == pytest.approx([9.639229166, 0.215263745], rel=1e-6)
    assert "breakpoint (unstable)" in (tmp_path / "sweep.svg").read_text()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('mating = "nb_mating(M, k, z)"', 'mating = "2 * nb_mating(M, k, z)"', ["flows[3].mating", "at M =", "0 to 1"]),
        ('mating = "nb_mating(M, k, z)"', "mating = -0.1", ["flows[3].mating", "-0.1", "0 to 1"]),
        ("value = 0.8\n", "value = 0\n", ["aggregation is 0", "above 0"]),
        ("value = 0.8\n", 'value = 0.8\nprior = { dist = "normal", mu = 1, sigma = 1 }\n', ["its prior lets k be"]),
        ('aggregation = "k"', "aggregation = 0", ["measures.worms.aggregation", "is 0"]),
        ('aggregation = "k"', "", ["measures.worms", "needs its `aggregation`"]),
        ('"exp(-crowding)"', '"exp(crowding)"', ["the z of nb_", "0 to 1"]),
        ("nb_crowding(M, k, z)", "nb_crowding(M, k)", ["flows[3].rate", "nb_crowding(mean, k, z)"]),
    ],
)
def test_a_faulty_worm_model_is_refused_with_its_place(old, new, words, cli, write):
    assert old in ASCARIS
    outcome = cli("r0", write("m.toml", ASCARIS.replace(old, new)))
    assert outcome.status == 2 and all(word in outcome.err for word in words), outcome.err


@pytest.mark.parametrize("model", ["ascaris", "filariasis", case("mating.toml"), case("mean-burden.toml")])
def test_a_mean_burden_is_not_counted_as_individuals(model, cli):
    for command in (["extinction", "--introduce", "M=1"], ["simulate", "--stochastic", "--until", 5]):
        outcome = cli(command[0], model, *command[1:])
        assert outcome.status == 2 and "a mean burden" in outcome.err


def test_plain_births_and_deaths_are_individuals(write):
    text = """time_unit = "day"
flows = [{ to = "I", rate = "2 * I", infection = true }, { from = "I", rate = "I" }]
populations.hosts = { role = "host", compartments = ["I"], infected = ["I"] }
initial.I = 5"""
    with warnings.catch_warnings(), pytest.warns(WormfitWarning, match="one individual"):
        assert wormfit.extinction(write("m.toml", text), {"I": 1})["probability"] == pytest.approx(0.5)
