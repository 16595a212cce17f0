"""Exact ageing, against cohorts that are moved one step of age at a time, and against closed forms."""

import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

import wormfit
from examples import with_text
from wormfit.dynamics import evaluate
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import outputs
from wormfit.spec.model_file import for_short_time, with_attendance
from wormfit.spec.strata import selection

EXACT = (', ageing = "rate"', "")
CONTACTS = np.array([[2, 1, 1], [0.5, 6, 1], [0.2, 0.4, 1.5]])
BANDS = ("0-4", "5-14", "15+")


def document_of(name, *changes):
    return tomllib.loads(with_text(f"strata/{name}.toml", EXACT, *changes))


def sir_by_age(death):
    """Return an SIR model with births that balance this death rate."""
    recovery = ('to = "S", rate = "clearing * I" },', 'to = "R", rate = "clearing * I" },{from="R",rate="death * R"},')
    document = document_of("ages", recovery, ('["S", "I"]', '["S", "I", "R"]'), ("(S + I)", "(S + I + R + 1e-9)"))
    document["parameters"] |= {"death": death, "beta": 0.6}
    return document


def along_cohorts(death, years, step=0.02):
    """Return S, I and R by step of age up to 15, and then for all older hosts, at the end of each year."""
    band = np.searchsorted([5, 15], (np.arange(round(15 / step) + 1) + 0.5) * step)
    state = np.array([[110, 170, 700], [1, 8, 11], [0, 0, 0]])[:, band] / np.bincount(band)[band]

    def change(y):
        infections = 0.6 * y[0] * (CONTACTS @ (np.bincount(band, y[1]) / np.bincount(band, y.sum(axis=0))))[band]
        return np.array([-infections, infections - 0.8 * y[1], 0.8 * y[1]]) - death * y

    def half_step(y):
        return y + step / 2 * change(y + step / 4 * change(y))

    states = []
    for _ in range(round(years / step)):
        state = half_step(state)
        state = np.column_stack([[1000 * death * step, 0, 0], state[:, :-2], state[:, -2:].sum(axis=1)])
        states.append(state := half_step(state))
    return np.array(states[round(1 / step) - 1 :: round(1 / step)]), band


@pytest.mark.parametrize(("death", "years"), [(0.025, 40), pytest.param(0, 3, marks=pytest.mark.slow)])
def test_an_sir_by_age_follows_its_cohorts(death, years):
    """Without births the young bands empty, which a long simulation must get right too."""
    rows, (cohorts, band) = wormfit.simulate(sir_by_age(death), years, every=1), along_cohorts(death, years)
    assert [name for name in rows if name.startswith("I")] == ["I", *(f"I[{ages}]" for ages in BANDS)]
    for index, ages in enumerate(BANDS):
        expected = cohorts[:, :, band == index].sum(axis=2)
        actual = rows[[f"{name}[{ages}]" for name in "SIR"]].to_numpy()[1:]
        assert actual == pytest.approx(expected, abs=0.01 * expected.sum(axis=1).max())


def test_a_survey_sees_the_ages_within_a_band():
    """Under a constant force of infection, the share still susceptible falls exponentially with age."""
    changes = ("beta * S * mix(contacts, I / (S + I))", "0.06 * S"), ("clearing * I", "0 * I")
    model = wormfit.load_model(document_of("ages", *changes, '[measures.written]\nshare = "I / (S + I)"'))
    ranges = np.array([(1, 3), (6, 9), (20, 30), (45, 60)])
    measures = outputs(model)["prevalence"], model.measures["written"]
    seen = tuple(selection.among(model, each, (), tuple(ages), "") for each in measures for ages in ranges)
    susceptible, hosts = (np.diff(np.exp(-rate * ranges))[:, 0] / rate for rate in (0.085, 0.025))
    assert evaluate.once_settled(model, {}, seen)[0] == pytest.approx(np.tile(1 - susceptible / hosts, 2), abs=0.003)


def test_cells_and_groups_leave_sums_picks_and_measures_as_they_are():
    """Two populations share the cells, and fill them differently."""
    amounts = {"all": "I", "older": "sum(I[age = '5+'] * 2)", "mixed": "mix(contacts, I)[5-14]"}
    document = document_of("ages") | {"attendance": {"adherence": 0.3}}
    document["populations"]["others"] = {"role": "vector", "compartments": ["U", "J"], "strata": ["age"]}
    document["measures"] = {name: {"amount": text} for name, text in amounts.items()}
    document["measures"]["young"] = {"share": "(I / (S + I))[age = '0-14']"}
    document["flows"] += [{"from": "U", "to": "J", "rate": "U"}]
    model, random = wormfit.load_model(document), np.random.default_rng(0)
    by_cell = {name: random.uniform(1, 9) for name in model.compartments}
    susceptible, infected = (np.array([model.as_shown(by_cell)[f"{name}[{ages}]"] for ages in BANDS]) for name in "SI")
    values = {name: algebra.evaluate(each.node, model.values | by_cell) for name, each in model.measures.items()}
    assert values.pop("young") == pytest.approx(infected[:2].sum() / (susceptible + infected)[:2].sum(), rel=0.01)
    assert values == pytest.approx(
        {"all": infected.sum(), "older": 2 * infected[1:].sum(), "mixed": CONTACTS[1] @ infected}
    )
    assert model.as_shown(model.start)["S[5-14]"] == pytest.approx(170)
    assert sum(model.hidden_parts("I[5-14]").values()) == pytest.approx(1)


def net_changes(model, state):
    changes, rate_of = dict.fromkeys([None, *model.compartments], 0.0), algebra.evaluator(model.values | state)
    for flow in model.flows:
        changes[flow.source] -= rate_of(flow.rate)
        changes[flow.target] += rate_of(flow.rate)
    return np.array([changes[name] for name in model.compartments])


def test_restocking_replaces_the_dead_of_each_age_and_no_cell_goes_negative():
    model = wormfit.load_model(document_of("ages", ('"death * 1000"', '"death * (S + I)", along = "age"')))
    random = np.random.default_rng(1)
    amounts = random.exponential(size=len(model.compartments)) * (random.random(len(model.compartments)) < 0.6)
    state = dict(zip(model.compartments, amounts, strict=True))
    changes = net_changes(model, state)
    assert changes.sum() == pytest.approx(0, abs=1e-12) and changes[amounts == 0].min() >= -1e-12
    without_ageing = SimpleNamespace(**vars(model) | {"flows": [flow for flow in model.flows if flow.number > 0]})
    assert net_changes(without_ageing, state).reshape(2, -1).sum(axis=0) == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_lambs_of_one_spring_stay_a_cohort():
    flock = {
        "time_unit": "year",
        "strata": {"age": {"breaks": [0, 0.5, 1, 2]}},
        "populations": {"sheep": {"role": "host", "compartments": ["S"], "strata": ["age"]}},
        "flows": [{"from": "S", "rate": "0.2 * S"}],
        "events": {"lambing": {"moves": [{"to": "S", "amount": 100}]}},
        "rounds": [{"first": 0.0}],
        "initial": {"S": 0},
    }
    rows = wormfit.simulate(flock, 1.5, every=0.25).set_index("t")
    for age, band in ((0.25, "0-0.5"), (0.75, "0.5-1"), (1.5, "1")):
        assert rows[f"S[{band}]"][age] == pytest.approx(100 * np.exp(-0.2 * age), rel=0.06)


def test_only_a_short_time_does_without_cells():
    model = wormfit.load_model(sir_by_age(0))
    assert len(for_short_time(model, 0.4).compartments) == 9 and for_short_time(model, 2) is model


def test_cells_and_groups_do_not_count_towards_the_limits(monkeypatch):
    monkeypatch.setattr("wormfit.spec.limits.COMPARTMENTS", 6)
    monkeypatch.setattr("wormfit.spec.limits.FLOWS", 13)
    assert len(wormfit.load_model(document_of("ages"), set={"adherence": 0.3}).compartments) > 200


def test_an_adherence_of_0_has_no_groups_until_it_is_varied():
    usual, at_random = wormfit.load_model("roundworm"), wormfit.load_model("roundworm", set={"adherence": 0})
    assert len(usual.compartments) - 1 == 5 * (len(at_random.compartments) - 1)
    assert with_attendance(usual, {"adherence": 0.0}) is usual
    assert with_attendance(at_random, ["adherence"]).attendance.groups == 7
    assert with_attendance(usual, {"adherence": 0.8}).attendance.groups == 16


@pytest.mark.slow
def test_individuals_age_through_the_cells():
    """Hosts under 5 at the start all become older, and one infected child's line may die out."""
    document = sir_by_age(0)
    rows = wormfit.simulate_stochastic(document, 8, every=8, runs=20, seed=1).query("t == 8")
    assert (rows[["S", "I", "R"]].sum(axis=1) == 1000).all()
    assert rows[["S[0-4]", "I[0-4]", "R[0-4]"]].sum(axis=1).mean() < 3
    document = sir_by_age(0.025)
    exact = wormfit.extinction(document, {"I[5-14]": 1})["probability"]
    document["strata"]["age"]["ageing"] = "rate"
    assert exact == pytest.approx(wormfit.extinction(document, {"I[5-14]": 1})["probability"], abs=0.02)


@pytest.mark.filterwarnings("error::wormfit.errors.UntrustedWarning")
@pytest.mark.slow
def test_r0_holds_where_recovery_jumps_with_age():
    recovery = ("clearing = 0.8", 'clearing = { by = "age", value = [0.1, 30, 30] }')
    document = document_of("ages", recovery, ("[[2, 1, 1], [0.5, 6, 1], [0.2, 0.4, 1.5]]", str(np.eye(3).tolist())))
    ages = (np.arange(1000) + 0.5) / 200
    infectious_years = -np.expm1(-0.125 * (5 - ages)) / 0.125
    expected = 0.3 * np.average(infectious_years, weights=np.exp(-0.025 * ages))
    assert wormfit.r0(document)["R0"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("name", "r0", "prevalence"),
    [
        ("whipworm", 1.5368, 0.3162),
        pytest.param("roundworm", 3.0395, 0.6145, marks=pytest.mark.slow),
        pytest.param("schistosoma-mansoni", 1.5086, 0.1407, marks=pytest.mark.slow),
        pytest.param("river-blindness", 8.4627, 0.6335, marks=pytest.mark.slow),
    ],
)
def test_the_bundled_worms_settle_as_their_cohorts_do(name, r0, prevalence):
    model = wormfit.load_model(name, set={"adherence": 0})
    measure = outputs(model)["prevalence"]
    settled, under_five = evaluate.once_settled(model, {}, (measure, selection.among(model, measure, (), (0, 5), "")))[
        0
    ]
    assert evaluate.reproduction_at_values(model, ["R0"])["R0"] == pytest.approx(r0, rel=0.01)
    assert settled == pytest.approx(prevalence, abs=0.01)
    if name == "river-blindness":
        assert under_five == pytest.approx(0.281, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitNote")
@pytest.mark.parametrize(
    ("name", "every", "who", "goal", "rounds"),
    [
        ("whipworm", 1, "2+", 0.02, 39),
        ("roundworm", 1, "2+", 0.02, 19),
        ("schistosoma-mansoni", 1, "5-14", 0.02, 14),
        ("river-blindness", 0.5, "5+", 0.01, 31),
    ],
)
def test_the_bundled_worms_need_as_many_rounds_as_their_cohorts_do(name, every, who, goal, rounds):
    answer = wormfit.rounds(name, every, goal, who={"age": who}, set={"adherence": 0})
    assert answer["to_goal"][0]["median"] == pytest.approx(rounds, abs=max(1, 0.05 * rounds))


def test_a_model_that_extends_another_may_change_only_its_ageing(write):
    model = wormfit.load_model(write("m.toml", "extends = 'river-blindness'\nstrata.age.ageing = 'rate'"))
    assert model.strata["age"].breaks == wormfit.load_model("river-blindness").strata["age"].breaks
    assert not model.strata["age"].cells
