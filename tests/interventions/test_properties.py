"""What must hold for any plan, on generated studies with several sites, two events and strata.

The studies share one model, so that it is compiled once.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import wormfit
from wormfit.runs import inputs
from wormfit.store import stored_inputs
from wormfit.store.batches import earlier

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
MODEL = """
time_unit = "year"
strata.group = { levels = ["children", "adults"] }
flows = [
    { from = "S", to = "I", rate = "beta * exposure * S * sum(I) / sum(S + I)" },
    { from = "I", to = "S", rate = "I / 3" },
]
populations.people = { role = "host", compartments = ["S", "I"], infected = ["I"], strata = ["group"] }
parameters = { beta = 0.5, coverage = 0.7, price = 1, exposure = { by = "group", value = [2, 0.6] } }
initial = { S = [200, 600], I = [100, 100] }
fit = { scale = "beta" }
events.treatment = { reach = "coverage", cost = "price * coverage * hosts", moves = [{ from = "I", to = "S", share = "coverage" }] }
events.arrivals.moves = [{ from = "S", to = "I", share = "0.001" }]
"""  # noqa: E501
SITES = ("Ash", "Elm", "Oak")
FIGURES = r"^(probability_|cost_|rounds_|cases_|time_to_|host_years_|infection_|R0_)"


def write_study(folder, seed, shift=0):
    """Write a study whose dates are `shift` years later than its seed gives."""
    random, surveys, rounds, values = np.random.default_rng(seed), [], [], []
    for site in SITES:
        first, month = 2010 + shift + random.integers(4), random.integers(2, 10)
        years = first + 1 + np.arange(random.integers(2, 7))
        surveys += [(site, f"{first}-06", 150, random.integers(40, 80)), (site, f"{first + 2}-01", 60, 14)]
        for group, lag in (("children", 0), ("adults", random.integers(2))):
            coverage = random.uniform(0.4, 0.8)
            rounds += [(site, f"{year}-{month + lag:02}", "treatment", group, round(coverage, 2)) for year in years]
        values.append((site, random.integers(1_000, 50_000), round(random.uniform(0.3, 2), 2)))
    rule = {"examined": 200, "positive": int(random.integers(2, 12)), "clusters": 5, "clustering": 0.05, "cost": 300}
    study = {
        "model": "model.toml",
        "surveys": ["survey.csv"],
        "history": "rounds.csv",
        "site_values": "values.csv",
        "origin": f"{2010 + shift}-01-01",
        "rounds": [{"event": "arrivals", "first": f"{2010 + shift}-12-01", "every": 1}],
        "outlook": {"until": 2025 + shift, "goal": round(random.uniform(0.01, 0.05), 3), "discount": 0.04},
        "scenarios": {
            "twice": {"rounds": [{"event": "treatment", "every": 0.5}]},
            "three": {"rounds": [{"event": "treatment", "every": 1, "count": 3, "who": {"group": "children"}}]},
            "surveyed": {"rounds": [{"event": "treatment", "every": 1}], "stop": rule},
            "later": {"rounds": [{"event": "treatment", "every": 2}], "start": f"{2022 + shift}-03-01", "cost": 50},
        },
    }
    folder.mkdir(exist_ok=True)
    (folder / "model.toml").write_text(MODEL)
    (folder / "study.toml").write_text(tomli_w.dumps(study))
    tables = {
        "survey": pd.DataFrame(surveys, columns=["site", "date", "examined", "positive"]),
        "rounds": pd.DataFrame(rounds, columns=["site", "date", "event", "group", "coverage"]),
        "values": pd.DataFrame(values, columns=["site", "size", "price"]),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return study


def batch(folder, out="out"):
    return wormfit.batch(folder / "study.toml", out=folder / out, workers=0)


def figures(rows):
    return rows.set_index(["site", "scenario"]).filter(regex=FIGURES).astype(float).dropna(axis=1, how="all")


def assert_same(first, second):
    first, second = figures(first), figures(second)
    assert len(first) and {"probability_target", "cost_mean"} <= set(first)
    pd.testing.assert_frame_equal(first, second.loc[first.index, first.columns], rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module", params=[0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def planned(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    study = write_study(folder, request.param)
    assert batch(folder)["converged"].all()
    return folder, study, request.param


def test_a_row_is_the_same_whichever_other_scenarios_are_listed(planned):
    folder, study, _ = planned
    stored = pd.read_csv(folder / "out" / "scenarios.csv")
    assert_same(wormfit.scenarios(folder / "out"), stored)
    for site, (name, scenario) in zip(2 * SITES, study["scenarios"].items(), strict=False):
        assert_same(wormfit.scenarios(folder / "out", {name: scenario}, site=site), stored)
    others = {"past": {"rounds": [], "start": 1.0}, "rare": {"rounds": [{"event": "treatment", "every": 4}]}}
    rows = wormfit.scenarios(folder / "out", others | dict(reversed(study["scenarios"].items())), site="Elm")
    assert_same(rows[~rows["scenario"].isin(others)], stored)


def test_a_run_gives_the_rows_of_scenarios_and_of_a_batch(planned):
    folder, _, _ = planned
    run = wormfit.run(folder / "study.toml", chains=2, draws=500, tune=200, seed=7)
    rows = pd.DataFrame(run.summary["scenarios"])
    assert_same(wormfit.scenarios(run), rows)
    ours, theirs = figures(rows), figures(pd.read_csv(folder / "out" / "scenarios.csv"))
    assert list(ours["probability_target"]) == pytest.approx(list(theirs["probability_target"]), abs=0.12)
    assert list(ours["cost_mean"]) == pytest.approx(list(theirs["cost_mean"]), rel=0.1)
    assert list(run.summary["present"]) == list(SITES)


def test_all_scenarios_agree_up_to_as_of(planned):
    folder, _, _ = planned
    rows, sites = pd.read_csv(folder / "out" / "scenarios.csv"), pd.read_csv(folder / "out" / "sites.csv")
    dates = pd.concat(pd.read_csv(folder / name)["date"] for name in ("survey.csv", "rounds.csv"))
    last_day = pd.Period(dates.max()).end_time.date()
    assert set(rows["as_of"]) == set(sites["as_of"]) == {str(last_day)}
    assert (pd.to_datetime(rows["first_round"].dropna()).dt.date > last_day).all()
    # A day later, stopping has averted nothing, and half of the draws are still below the present median.
    for site in sites.to_dict("records"):
        options = {"until": str(last_day + pd.Timedelta(days=1)), "goal": site["prevalence_median"]}
        day = wormfit.scenarios(folder / "out", {"stop": {"rounds": []}}, site=site["site"], **options).iloc[:2]
        assert list(day["cases_averted_high"]) == list(day["cost_mean"]) == [0, 0]
        assert list(day["probability_target"]) == pytest.approx([0.5, 0.5], abs=0.05)


def test_moving_every_date_by_whole_years_changes_nothing(planned, tmp_path):
    folder, _, seed = planned
    write_study(tmp_path, seed, shift=7 + seed)
    batch(tmp_path)
    assert_same(*(pd.read_csv(place / "out" / "scenarios.csv") for place in (tmp_path, folder)))


def edit_file(folder, name, old, new):
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new, 1))


def contents(folder):
    return {path.name: path.read_text() for path in [*folder.glob("*.csv"), *folder.glob("inputs/*")]}


def test_after_edits_that_change_no_fit_a_batch_is_as_a_fresh_one(planned, tmp_path):
    shutil.copytree(planned[0], tmp_path, dirs_exist_ok=True)
    draws = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/draws/*")}
    values = pd.read_csv(tmp_path / "values.csv")
    values.assign(size=values["size"][::-1].to_numpy(), price=2 * values["price"]).to_csv(
        tmp_path / "values.csv", index=False
    )
    edit_file(tmp_path, "study.toml", "discount = 0.04", 'discount = 0.01\nas_of = 2021-03-04\ncurrency = "KES"')
    edit_file(tmp_path, "study.toml", "model =", 'title = "New"\ncaveats = ["Prices are old."]\nmodel =')
    edit_file(tmp_path, "study.toml", "cost = 300", "cost = 900")
    batch(tmp_path)
    batch(tmp_path, "fresh")
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh") != contents(planned[0] / "out")
    assert {path: path.stat().st_mtime_ns for path in draws} == draws
    text = (tmp_path / "study.toml").read_text()
    (tmp_path / "study.toml").write_text(text[: text.index("[scenarios")])
    batch(tmp_path)
    assert [path.name for path in tmp_path.glob("out/*.csv")] == ["sites.csv"]


@pytest.mark.parametrize(
    "edit",
    [
        ("model.toml", "I / 3", "I / 4"),
        ("model.toml", "[2, 0.6]", "[2, 0.7]"),
        ("model.toml", "I / 3", "I / 3 * price"),
        ("study.toml", "2010-12-01", "2010-11-01"),
        ("study.toml", "model =", "set.sensitivity = 0.9\nmodel ="),
        ("study.toml", "model =", "sampler.seed = 2\nmodel ="),
    ],
)
def test_an_edit_to_the_model_or_the_settings_asks_for_force(planned, tmp_path, edit):
    shutil.copytree(planned[0], tmp_path, dirs_exist_ok=True)
    edit_file(tmp_path, *edit)
    with pytest.raises(wormfit.InputError, match="force"):
        batch(tmp_path)
    assert contents(tmp_path / "out") == contents(planned[0] / "out")


@pytest.mark.parametrize(
    ("edit", "part"),
    [(("survey.csv", ",60,14", ",60,15"), "surveys"), (("rounds.csv", "children,0.", "children,0.1"), "rounds")],
)
def test_an_edit_to_the_data_is_found_at_the_sites_that_it_touches(planned, tmp_path, edit, part):
    shutil.copytree(planned[0], tmp_path, dirs_exist_ok=True)
    edit_file(tmp_path, *edit)
    later = stored_inputs.as_if_stored(inputs.of_study(tmp_path / "study.toml", {}, by_site=True))
    reasons = earlier.touched_sites(stored_inputs.of_batch(tmp_path / "out"), later)
    assert set(reasons.values()) == {f"its {part} changed"}


def test_the_rows_of_a_plan_add_up_to_its_total(planned):
    out = Path(planned[0], "out")
    rows, plan = wormfit.scenarios(out), pd.read_csv(out / "plan.csv")
    totals = {total["scenario"]: total["cost"] for total in rows.attrs["totals"]}
    assert totals.pop("each site's best")["mean"] == pytest.approx(plan["cost_mean"].sum(), rel=1e-12)
    for name, total in totals.items():
        assert total["mean"] == pytest.approx(plan[f"{name}: cost_mean"].sum(), rel=1e-12)
    for budget in np.linspace(1, 2, 4) * plan["carrying on: cost_mean"].sum():
        answer = wormfit.allocate(out, budget)
        assert sum(site["cost_mean"] for site in answer["plan"]) == pytest.approx(answer["cost"], rel=1e-12)
        assert answer["cost"] + answer["unspent"] == pytest.approx(budget) and answer["cost"] <= budget * (1 + 1e-9)
        assert all(site["reaches_goal"] for site in answer["plan"] if site["withdraws_treatment"])
