"""Every question can be asked of a model, a run and a batch, and a run and a batch with the same draws agree."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import wormfit
from wormfit.api.targets import open_posterior
from wormfit.interventions.asking import ask
from wormfit.interventions.present.level import PresentLevelQuery
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.store.batches.site_draws import draws_path, encode_draws

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
STORED = Path(__file__).parents[1] / "runs" / "format-1"
SITES = ["north", "south"]
DRAWS = 8
RECOVERY = 1 / 1500  # per day, in the stored run's model
MODEL_R0 = 3.0


def add_costs_and_a_control(path):
    """Give the stored model what the questions need, and leave its fitted equations as they are."""
    model = tomllib.loads(path.read_text())
    model["parameters"]["effort"] = {"value": 0.0}
    model["flows"][1]["rate"] = "I / 1500 + effort * I"
    model["control"] = {"cost": "I + 1e7 * effort^2", "bounds": {"effort": [0, 0.01]}}
    model["events"]["treatment"]["cost"] = "2 * coverage * hosts"
    model["scenarios"] = {"yearly": {"rounds": [{"every": 365}]}}
    path.write_text(tomli_w.dumps(model))


def copy_as_batch(run, batch):
    """Write the folder of a batch that has a run's inputs and draws, so that nothing has to be fitted."""
    shutil.copytree(run / "inputs", batch / "inputs", ignore=shutil.ignore_patterns("run.json", "original*"))
    shutil.copy(STORED / "batch-with-plan" / "batch.json", batch)
    (batch / "inputs" / "batch.json").write_text(json.dumps({"spoilt": {}, "places": {}, "notes": []}))
    (batch / "finished.jsonl").write_text(
        "".join(json.dumps({"site": site, "converged": True}) + "\n" for site in SITES)
    )
    (batch / "draws").mkdir()
    posterior = wormfit.load(run).posterior["posterior"]
    for site in SITES:
        draws = {name: posterior[name].sel(site=site).values.reshape(-1, 1) for name in ("R0", "spread")}
        draws_path(batch, site).write_bytes(encode_draws(site, draws).content)


@pytest.fixture(scope="module")
def targets(tmp_path_factory):
    """A model, a stored run of it, and a batch with the same study and draws."""
    folder = tmp_path_factory.mktemp("targets")
    run = shutil.copytree(STORED / "run-with-history", folder / "run")
    add_costs_and_a_control(run / "inputs" / "model.toml")
    copy_as_batch(run, folder / "batch")
    return {"model": run / "inputs" / "model.toml", "run": run, "batch": folder / "batch"}


def ask_run_and_batch(targets, question):
    return question(targets["run"]), question(targets["batch"])


def assert_same_columns(from_run, from_batch, columns):
    assert list(from_run["site"]) == list(from_batch["site"]) and from_batch["converged"].all()
    for column in columns:
        assert list(from_batch[column]) == pytest.approx(list(from_run[column]), rel=1e-5), column


def test_scenarios_of_a_model(targets):
    rows = wormfit.scenarios(targets["model"])
    assert list(rows["scenario"]) == ["doing nothing", "yearly"]
    assert list(rows["R0_median"]) == pytest.approx([MODEL_R0] * 2) and rows["cases_averted_median"][0] == 0


def test_scenarios_of_a_run_and_a_batch_agree(targets):
    answers = ask_run_and_batch(targets, lambda target: wormfit.scenarios(target, samples=DRAWS))
    assert_same_columns(*answers, ["R0_median", "cases_median", "cases_averted_high", "cost_mean", "rounds_mean"])
    assert [site["scenario"] for site in answers[0].attrs["plan"]] == [x["scenario"] for x in answers[1].attrs["plan"]]


def test_a_batch_repeats_a_kept_answer_without_solving(targets, monkeypatch):
    first = wormfit.scenarios(targets["batch"], samples=DRAWS)
    monkeypatch.setattr(ScenariosQuery, "answer_at", lambda *_: pytest.fail("a site was asked again"))
    assert wormfit.scenarios(targets["batch"], samples=DRAWS).equals(first)


def test_further_rounds_of_a_model(targets):
    (row,) = wormfit.rounds(targets["model"], every=365, goal=0.2).to_dict("records")
    assert row["level"]["median"][0] == pytest.approx(1 - 1 / MODEL_R0)
    assert row["level"]["median"][row["to_goal"]["median"]] <= 0.2


def test_further_rounds_of_a_run_and_a_batch_agree(targets):
    from_run, from_batch = ask_run_and_batch(targets, lambda target: wormfit.rounds(target, 365, 0.2, samples=DRAWS))
    assert list(from_run["to_goal"]) == list(from_batch["to_goal"])
    for of_run, of_batch in zip(from_run["level"], from_batch["level"], strict=True):
        assert of_batch["median"] == pytest.approx(of_run["median"], rel=1e-5)


def present_levels(target):
    with open_posterior(target, DRAWS) as posterior:
        return [result.level.median for result in ask(posterior, PresentLevelQuery(posterior.outlook)).results]


def test_the_present_level_of_a_model_is_its_initial_state(targets):
    assert present_levels(targets["model"]) == pytest.approx([0.1])


def test_the_present_levels_of_a_run_and_a_batch_agree(targets):
    from_run, from_batch = ask_run_and_batch(targets, present_levels)
    assert len(from_run) == 2 and from_batch == pytest.approx(from_run, rel=1e-5)


def test_the_threshold_of_a_model(targets):
    assert wormfit.threshold(targets["model"], "effort")["value"] == pytest.approx((MODEL_R0 - 1) * RECOVERY)


def test_thresholds_of_a_run_and_a_batch_agree(targets):
    from_run, from_batch = ask_run_and_batch(targets, lambda target: wormfit.threshold(target, "effort", samples=DRAWS))
    for site in SITES:
        assert from_batch[site]["median"] == pytest.approx(from_run[site]["median"], rel=1e-8)


def test_extinction_in_a_model(targets):
    assert wormfit.extinction(targets["model"], {"I": 2}) == {"probability": pytest.approx(MODEL_R0**-2)}


def test_extinction_in_a_run_and_a_batch_agrees(targets):
    from_run, from_batch = ask_run_and_batch(
        targets, lambda target: wormfit.extinction(target, {"I": 2}, samples=DRAWS)
    )
    assert from_batch["probability"] == pytest.approx(from_run["probability"])
    for site in SITES:
        assert from_batch["sites"][site]["high"] == pytest.approx(from_run["sites"][site]["high"])


def test_stochastic_runs_of_a_model(targets):
    runs = wormfit.simulate_stochastic(targets["model"], 100, runs=DRAWS)
    assert set(runs["S"] + runs["I"]) == {1000} and set(runs["I"][runs["t"] == 0]) == {100}


def test_stochastic_runs_of_a_run_and_a_batch_agree(targets):
    from_run, from_batch = ask_run_and_batch(
        targets, lambda target: wormfit.simulate_stochastic(target, 100, runs=DRAWS, site="north")
    )
    assert np.array_equal(from_run["I"], from_batch["I"])


def optimise(target, **keywords):
    return wormfit.optimize(target, 100, knots=4, **keywords)


def test_optimal_control_of_a_model(targets):
    optimum = optimise(targets["model"])
    assert optimum["converged"] and optimum["cost"] < optimum["cost_without_control"] and "draws" not in optimum


def test_optimal_control_of_a_run_and_a_batch_agrees(targets):
    from_run, from_batch = ask_run_and_batch(targets, lambda target: optimise(target, site="north", samples=DRAWS))
    assert from_batch["draws"] == DRAWS and from_batch["cost"] == pytest.approx(from_run["cost"], rel=1e-5)


@pytest.mark.parametrize("kind", ["run", "batch"])
@pytest.mark.parametrize("question", [wormfit.optimize, wormfit.simulate_stochastic])
def test_a_question_about_one_site_asks_which(targets, kind, question):
    with pytest.raises(wormfit.InputError, match=f"the {kind} has 2 sites(?s:.*)site='north'"):
        question(targets[kind], 100)


def test_allocation_for_a_model(targets):
    assert [wormfit.allocate(targets["model"], budget)["plan"][0]["scenario"] for budget in (0, 1e9)] == [
        "doing nothing",
        "yearly",
    ]


def test_allocations_for_a_run_and_a_batch_agree(targets):
    from_run, from_batch = ask_run_and_batch(targets, lambda target: wormfit.allocate(target, 1e9, samples=DRAWS))
    assert [site["scenario"] for site in from_run["plan"]] == [site["scenario"] for site in from_batch["plan"]]
    assert from_batch["cost"] == pytest.approx(from_run["cost"]) and from_run["cost"] > 0


def test_a_model_has_no_next_survey(targets):
    with pytest.raises(wormfit.InputError, match="a model has no posterior"):
        wormfit.next_survey(targets["model"], 100)


def test_next_surveys_of_a_run_and_a_batch_agree(targets):
    answers = ask_run_and_batch(targets, lambda target: wormfit.next_survey(target, 100, samples=DRAWS))
    assert_same_columns(*answers, ["R0_width", "narrowing", "probability_changed"])


@pytest.mark.slow
def test_a_run_gives_the_same_answer_on_a_worker(targets):
    here, on_a_worker = (wormfit.threshold(targets["run"], "effort", samples=DRAWS, workers=count) for count in (0, 1))
    assert on_a_worker == here
