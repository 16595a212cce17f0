"""Scenarios and further rounds of a model, against the closed form of an SIS model and exact distributions."""

import numpy as np
import pytest
from scipy import optimize, stats

import wormfit
from examples import case, logistic, treated_sis

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
SIS = case("plans/other-scenario/alone.toml")
PURCHASES = case("plans/stop-other-event/m.toml")


def by_name(model, scenarios=None, **options):
    return wormfit.scenarios(model, scenarios, **options).set_index("scenario")


def with_purchases(until, treatments, beta):
    """Return the prevalence when 5% of the clean stock is swapped for infected animals in the middle of each year."""
    share, now = 0.5, 0.0
    events = sorted([*((n + 0.5, None) for n in range(int(until))), *treatments], key=lambda event: event[0])
    for moment, cured in events:
        share, now = logistic(share, moment - now, beta, 0.5), moment
        share = share + 0.05 * (1 - share) if cured is None else (1 - cured) * share
    return logistic(share, until - now, beta, 0.5)


def test_another_scenario_does_not_change_the_chance_of_the_goal():
    level = treated_sis(10, [(n, 0.8) for n in range(5)], 1.0, 0.5)
    assert level < 0.02 < logistic(level, 1, 1.0, 0.5)
    for name in ("alone", "both"):
        row = by_name(case(f"plans/other-scenario/{name}.toml"), until=10.0, goal=0.02).loc["five_rounds"]
        assert row["probability_target"] == 1 and row["rebounding"]


def test_a_rebounding_scenario_is_best_only_if_none_lasts():
    plans = (
        wormfit.scenarios(case(f"plans/other-scenario/{name}.toml"), until=10.0, goal=0.02).attrs["plan"][0]
        for name in ("alone", "both")
    )
    assert [(x["scenario"], x["rebounding"]) for x in plans] == [("five_rounds", True), ("unrelated", False)]


def test_the_low_just_after_a_round_does_not_pass_for_the_goal():
    rounds = [(n, 0.8) for n in range(4)]
    low, peak = treated_sis(3.01, rounds, 1.0, 0.5), treated_sis(3, rounds, 1.0, 0.5)
    chances = [
        by_name(SIS, {"yearly": {"rounds": [{"every": 1}]}}, until=3.01, goal=goal)["probability_target"]["yearly"]
        for goal in ((low + peak) / 2, 1.01 * peak)
    ]
    assert chances == [0, 1]


def test_a_stopping_rule_leaves_other_events_running(cli):
    rows = {x["scenario"]: x for x in cli("scenarios", PURCHASES, "--until", 20.0, "--goal", 0.05, "--json").json}
    for name in ("stop", "one"):
        assert (rows[name]["probability_target"], rows[name]["rounds_mean"]) == (0, 1)
        assert rows[name]["cases_median"] == pytest.approx(rows["one"]["cases_median"])
        assert rows[name]["curves"]["prevalence"]["median"][-1] == pytest.approx(0.215, abs=0.01)
    assert with_purchases(20, [(0, 0.6)], 0.4) == pytest.approx(0.215, abs=1e-3)
    assert rows["doing nothing"]["rounds_mean"] == 0


def test_no_rounds_ends_treatment_and_a_count_of_0_ends_any_event(write):
    model = write("m.toml", f"extends = '{PURCHASES}'\nrounds = [{{ event = 'treatment', first = 0, every = 1 }}]")
    scenarios = {"untreated": {"rounds": []}, "closed": {"rounds": [{"event": "bought", "count": 0}]}}
    model.write_text(model.read_text() + '\nmeasures.level.share = "I / (S + I)"')
    levels = by_name(model, scenarios, until=5.0)["level_median"]
    assert levels["untreated"] == pytest.approx(with_purchases(5, [], 0.4), rel=1e-6)
    assert levels["closed"] == pytest.approx(treated_sis(5, [(n, 0.6) for n in range(5)], 0.4, 0.5, 0.5), rel=1e-6)


def test_further_rounds_leave_other_events_running(cli):
    flags = "--every", 1, "--goal", 0.02, "--event", "treatment", "--json"
    (row,) = cli("rounds", case("plans/rounds-other-event/m.toml"), *flags).json
    assert row["to_goal"]["median"] is None
    assert row["level"]["median"][-1] == pytest.approx(with_purchases(50, [(n, 0.8) for n in range(50)], 1.0), rel=1e-6)
    assert row["level"]["median"][-1] == pytest.approx(0.088, abs=5e-4)


def test_naming_a_stopping_measure_keeps_the_group_of_the_goal():
    options = {"until": 8.0, "goal": 0.1, "measure": "test", "among": {"group": "children"}}
    rows = by_name(case("plans/stop-among/m.toml"), **options).drop("doing nothing")
    assert list(rows["rounds_mean"]) == pytest.approx([4.19] * 3, abs=0.01)
    assert list(rows["probability_target"]) == pytest.approx([0.98] * 3, abs=0.01)


def exact_chance_of_passing(sizes, positive, prevalence, clustering):
    weight, total = 1 / clustering - 1, np.ones(1)
    for size in sizes:
        village = stats.betabinom(size, prevalence * weight, (1 - prevalence) * weight)
        total = np.convolve(total, village.pmf(range(size + 1)))
    return total[: positive + 1].sum()


@pytest.mark.parametrize("sizes", [[50] * 20, [1000], [143] * 6 + [142]])
def test_a_stopping_survey_of_several_villages(sizes):
    stop = {"examined": 1000, "positive": 10, "clusters": len(sizes), "clustering": 0.1}
    scenarios = None if len(sizes) == 20 else {"survey": {"rounds": [{"every": 1}], "stop": stop}}
    row = by_name(case("plans/clusters/m.toml"), scenarios, until=1.5, goal=0.01).loc["survey"]
    assert row["probability_stopped"] == pytest.approx(exact_chance_of_passing(sizes, 10, 0.02, 0.1), abs=1e-3)
    assert row["clusters"] == len(sizes) and (scenarios or row["probability_stopped"] == pytest.approx(0.192, abs=1e-3))


@pytest.mark.parametrize(
    ("stop", "words"),
    [({"clusters": 101}, "no more than the 100 hosts examined"), ({"clustering": 0.1}, "Say with `clusters`")],
)
def test_unusable_clusters_are_refused(stop, words):
    with pytest.raises(wormfit.InputError, match=words):
        by_name(SIS, {"survey": {"rounds": [{"every": 1}], "stop": {"examined": 100, "positive": 1, **stop}}})


@pytest.mark.parametrize("name", ["first", "m", "state"])
def test_a_cost_by_level_charges_each_level_for_its_own_hosts(name):
    costs = by_name(case(f"plans/cost-by-level/{name}.toml"), until=2.0)["cost_mean"]
    assert [costs["once"], costs["children"]] == pytest.approx([250, 100])


def test_a_round_of_several_parts_pays_its_overhead_once(write):
    text = case("plans/cost-by-level/first.toml").read_text().replace('"0.5 * coverage', '"1000 + 0.5 * coverage')
    parts = [{"who": {"group": "children"}}, {"who": {"group": "adults"}, "first": 0.02}]
    rows = by_name(write("m.toml", text), {"whole": {"rounds": [{}]}, "parts": {"rounds": parts}}, until=2.0)
    assert list(rows["cost_mean"]) == pytest.approx([0, 1250, 1250]) and list(rows["rounds_mean"]) == [0, 1, 1]


def test_a_model_looks_ahead_from_a_later_date(write):
    """The model's round at that very time is past, so the next is one interval later."""
    model = write("m.toml", f"extends = '{SIS}'\nrounds = [{{ first = 0, every = 1 }}]\nevents.treatment.cost = 10")
    scenarios = {"twice": {"rounds": [{"every": 0.5}]}, "earlier": {"rounds": [{"every": 0.5}], "start": 1.0}}
    with pytest.warns(wormfit.WormfitWarning, match="'earlier' is a counterfactual"):
        frame = wormfit.scenarios(model, scenarios, as_of=2.0, until=4.0, goal=1e-4, discount=0.1)
    rows = frame.set_index("scenario")
    assert list(rows["start"]) == [2, 2, 1] and list(rows["counterfactual"]) == [False, False, True]
    assert rows["cost_mean"]["twice"] == pytest.approx(sum(10 / 1.1**years for years in (0.5, 1, 1.5)))
    assert list(rows["rounds_mean"]) == [1, 3, 3] and frame.attrs["plan"][0]["scenario"] == "twice"


def test_a_leap_day_makes_no_room_for_another_round(write):
    text = SIS.read_text().replace('"year"', '"day"').replace("beta = 1.0, g = 0.5", "beta = 0.003, g = 0.001")
    model, scenarios = write("m.toml", f"origin = 2018-01-01\n{text}"), {"yearly": {"rounds": [{"every": 365.25}]}}
    for year in (2019, 2020):
        row = by_name(model, scenarios, as_of=f"{year}-12-31", until=f"{year + 5}-12-31").loc["yearly"]
        assert (row["rounds_mean"], row["horizon"]) == (5, f"{year + 5}-12-31")


def test_the_time_to_the_goal_between_rounds():
    row = by_name(SIS, {"blocked": {"set": {"beta": 0.2}}}, until=30.0, goal=0.01).loc["blocked"]
    exact = optimize.brentq(lambda time: logistic(0.5, time, 0.2, 0.5) - 0.01, 0, 30)
    assert row["time_to_target_median"] == pytest.approx(exact, rel=1e-5) and not row["rebounding"]


def test_a_date_after_the_horizon_is_refused(cli):
    refused = cli("scenarios", SIS, "--as-of", 12.0, "--until", 10.0)
    assert refused.status == 2 and "not after as_of" in refused.err and "later `until`" in refused.err


def test_a_mean_burden_has_neither_prevalence_nor_cases_in_the_pasture(cli):
    flags = "--until", 2.0, "--measure", "efficacyA", "--goal", 0.8, "--json"
    for row in cli("scenarios", case("plans/genotypes/sheep.toml"), *flags).json:
        assert row["cases_median"] is None and list(row["curves"]) == ["allele", "efficacyA", "burden"]


def test_a_scenario_that_cannot_be_solved_names_the_cause_and_spares_the_others(cli, write):
    flow = '{ from = "I", to = "S", rate = "0 * clear + 1e-3 * I * root" }'
    text = f"extends = '{SIS}'\nparameters.clear = 9\nderived.root = 'sqrt(clear - t)'\nflows = [{flow}]"
    flags = "--scenario", "soon: clear=2", "--scenario", "late: clear=8", "--until", 5.0, "--plot", "a.png"
    done = cli("scenarios", write("m.toml", text), *flags, "--json")
    assert done.status == 3 and "failed to solve under 'soon'" in done.err and "`root`" in done.err
    assert [row["probability_target"] for row in done.json] == [0, None, 0]
