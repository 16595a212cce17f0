"""The worms by age, and the functions that they need."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import wormfit
from wormfit.dynamics.backends import compute
from wormfit.dynamics.xla import engine
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.expression import parse

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
PAIRING = parse("nb_pairing(m, k)", "")


def test_the_chance_of_pairing_matches_the_reference():
    m, k = np.array([0.5, 10, 200]), np.array([0.24, 0.24, 0.06])
    assert algebra.evaluate(PAIRING, {"m": m, "k": k}) == pytest.approx([0.442260261, 0.838560142, 0.9775078], abs=1e-7)


def test_the_chance_of_pairing_matches_its_integral():
    for m, k in np.exp(np.random.default_rng(0).uniform([-6, -4], [7, 4], (40, 2))):
        g = m / (m + k)
        unpaired = integrate.quad(lambda x: (1 - np.cos(x)) * ((1 - g) / (1 + g * np.cos(x))) ** (1 + k), 0, np.pi)  # noqa: B023
        assert algebra.evaluate(PAIRING, {"m": m, "k": k}) == pytest.approx(1 - unpaired[0] / np.pi, rel=1e-5)


@engine()
@pytest.mark.parametrize("m", [0.0, 3.0])
def test_pairing_has_its_slope(m):
    slope = float(jax.grad(lambda x: compute(PAIRING, {"m": x, "k": 0.3}))(m))
    assert algebra.evaluate(calculus.derivative(PAIRING, "m"), {"m": m, "k": 0.3}) == pytest.approx(slope, rel=1e-6)
    assert m or slope == pytest.approx(1.3 / 0.3 / 2, rel=1e-5)  # half of all pairs of worms are of both sexes


@pytest.mark.parametrize(
    ("k", "z", "eggs", "spread", "count"),
    [
        (0.8, 0.932, 320, 0.3, 208),
        (0.8, 0.932, 320, 0.3, 2083),
        (0.35, 0.98, 3, 0.35, 0),
        (0.06, 0.9993, 0.34, 0.87, 4),
    ],
)
def test_eggs_on_a_slide_against_the_whole_sum(k, z, eggs, spread, count):
    m, females = np.array([0.01, 1, 8, 60]), np.arange(1, 60_000)[:, None]
    mated = stats.nbinom.pmf(females, k, k / (k + m)) * (1 - stats.nbinom.pmf(0, k + females, (k + m) / (k + 2 * m)))
    seen = stats.nbinom.sf(count, spread, spread / (spread + eggs * females * z ** (females - 1.0)))
    detected = algebra.evaluate(parse(f"nb_detected(m, {k}, {z}, {eggs}, {spread}, {count})", ""), {"m": m})
    assert detected == pytest.approx((mated * seen).sum(axis=0), rel=2e-3)
    with engine():
        tabled = compute(parse(f"nb_detected(m, {k}, {z}, {eggs}, {spread}, {count})", ""), {"m": m})
        assert np.asarray(tabled) == pytest.approx(detected, rel=1e-4)


def test_two_slides_find_more_hookworm_than_one():
    model = wormfit.load_model("hookworm", set={"adherence": 0})
    values = model.values | dict.fromkeys(model.compartments, 30.0)
    shares = [algebra.evaluate(model.measures[name].node, values) for name in ("kato_katz", "kato_katz_two_slides")]
    assert shares == pytest.approx([0.57, 0.70], abs=0.005)


def test_ivermectin_leaves_out_children_under_five():
    model = wormfit.load_model("river-blindness", set={"adherence": 0})
    values = model.values | dict.fromkeys(model.compartments, 1.0)
    treated = {
        model.visible_name(move.source)
        for move in model.events["treatment"]
        if move.source and algebra.evaluate(move.amount, values) > 0
    }
    assert {name for name in treated if name[0] == "M"} == {
        f"M[{ages}]" for ages in ("5-9", "10-14", "15-19", "20-29", "30-44", "45+")
    }


@pytest.mark.slow
def test_a_round_of_ivermectin_equals_one_aimed_at_ages_five_and_over(write):
    def after_a_round(who="", **settings):
        # With exact ages, the hidden cells would be joined differently where `eligible` does not change with age.
        model = write(
            "m.toml", f"extends = 'river-blindness'\nstrata.age.ageing = 'rate'\nrounds = [{{ first = 0.5{who} }}]"
        )
        return wormfit.simulate(model, 1, set=settings | {"adherence": 0}).iloc[-1]

    usual, aimed = after_a_round(), after_a_round(", who = { age = '5+' }", eligible=1)
    assert list(usual) == pytest.approx(list(aimed), rel=1e-6)
    assert after_a_round(eligible=1)["M[2-4]"] < 0.8 * usual["M[2-4]"]


def test_filariasis_with_the_uptake_of_anopheles():
    """Against the squared uptake, integrated over people's microfilariae."""

    def transmission_to_hold(worms):
        microfilariae = 0.5 * (1 - (1 + worms / 0.4) ** -1.2) * worms / 0.1
        uptake = stats.gamma(0.2, scale=microfilariae / 0.2).expect(lambda m: 4.395 * np.expm1(-0.0125 * m) ** 2)
        return 0.0104 * worms / uptake

    states, r0_per_beta = wormfit.equilibrium("filariasis-anopheles"), 0.5 * 4.395 * 0.0125 / (0.0104 * 0.1)
    least = optimize.minimize_scalar(transmission_to_hold, bounds=(1, 20)).fun
    assert (states["R0"], states["R0_to_persist"]) == pytest.approx((0.14 * r0_per_beta, least * r0_per_beta), rel=1e-5)
    for name in ("endemic", "breakpoint"):
        assert transmission_to_hold(states[name]["state"]["W"]) == pytest.approx(0.14, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("who", "adherence", "worms", "infected"),
    [(None, 0, 6.13, 0.84), ("5-14", 0, 3.49, 0.79), ("2+", 0, 1.17, 0.56), ("2+", 0.3, 1.32, 0.60)],
)
def test_roundworm_against_the_consortiums_simulator(write, who, adherence, worms, infected):
    rounds = f"rounds = [{{ first = 60, every = 1, count = 8, who = {{ age = '{who}' }} }}]" if who else ""
    model = write("m.toml", f"extends = 'roundworm'\n{rounds}")
    beta = 3 / wormfit.r0("roundworm", set={"beta": 1})["R0"]  # the simulator was run at R0 = 3
    settings = {"beta": beta, "efficacy": 0.985, "adherence": adherence}
    last = wormfit.simulate(model, 68, set=settings).iloc[-1]
    print(last["M"], last["any_worm"])
    assert last["M"] == pytest.approx(worms, rel=0.12)
    assert last["any_worm"] == pytest.approx(infected, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["roundworm", "hookworm", "whipworm", "schistosoma-mansoni", "river-blindness"])
def test_each_worm_is_endemic(name):
    assert wormfit.equilibrium(name)["endemic"]["stable"]
