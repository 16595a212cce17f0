"""One question has one answer, however it is put."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import tomli_w

import wormfit
from generator import YEAR, make, make_places, treat_in_rounds
from wormfit.bayes.sampling import accuracy
from wormfit.runs import inputs
from wormfit.spec.events.timetables import FIRST_OVERRIDE, TIME
from wormfit.surveys.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
ORIGIN = date(2003, 1, 1)


def as_number(day, unit):
    """Return the model time at which the day begins, by pandas' calendar."""
    if unit in ("day", "week"):
        return (day - ORIGIN).days / (7 if unit == "week" else 1)
    months = 12 * (day.year - ORIGIN.year) + day.month - 1 + (day.day - 1) / pd.Timestamp(day).days_in_month
    return months / (12 if unit == "year" else 1)


def problems_written_each_way(seed, folder):
    """Yield a generated model's problem, with its rounds and times written in each way."""
    random, generated = np.random.default_rng([seed, 24]), make(seed)
    treat_in_rounds(generated, seed)
    unit = "day" if "period" in generated.document else str(random.choice(["day", "week", "month", "year"]))
    first, step, count = ORIGIN + timedelta(int(random.integers(0, 700))), int(random.integers(1, 13)), 5
    if unit in ("month", "year"):
        days = [(first + pd.DateOffset(months=n * step)).date() for n in range(count)]
    else:
        days = [first + timedelta(weeks=4 * n * step) for n in range(count)]
    every = step * {"day": 28, "week": 4, "month": 1, "year": 1 / 12}[unit]
    seen = [days[int(random.integers(count))], days[-1] + timedelta(int(random.integers(1, 90)))]
    survey = pd.DataFrame({"date": seen, "examined": 100, "positive": 10})
    coverage = {"set": {"cover": 0.45}}
    # A round on the day of a survey comes after it.
    numbers = [as_number(day + timedelta(day in seen), unit) for day in days]
    spellings = {
        "series": ([{"first": first, "every": every, "count": count, **coverage}], None),
        "to a date": ([{"first": first, "every": every, "last": days[-1], **coverage}], None),
        "list": ([{"first": day, **coverage} for day in days], None),
        "numbers": ([{"first": time, **coverage} for time in numbers], None),
        "history": ([], pd.DataFrame({"date": [*days, days[0] + timedelta(3)], "cover": [*[0.45] * count, 0]})),
        "history of numbers": ([], pd.DataFrame({"time": numbers, "cover": 0.45})),
    }
    for name, (rounds, history) in spellings.items():
        document = generated.document | {
            "time_unit": unit,
            "origin": ORIGIN,
            "rounds": rounds,
            "fit": {"scale": "beta"},
        }
        (path := folder / f"{name}.toml").write_text(tomli_w.dumps(document))
        yield inputs.of_model(path, survey, {}, Options(), {"start": "initial"}, history=history).problem()


@pytest.mark.parametrize("seed", range(40))
def test_a_series_a_list_and_a_history_give_one_timetable(seed, tmp_path):
    first, *others = (
        problem.design.timetables[0, :, [TIME, FIRST_OVERRIDE]] for problem in problems_written_each_way(seed, tmp_path)
    )
    assert np.isfinite(first[0]).sum() == 5
    for table in others:
        assert table == pytest.approx(first, rel=1e-12, nan_ok=True)


@pytest.mark.parametrize("seed", [3, pytest.param(6, marks=pytest.mark.slow), pytest.param(9, marks=pytest.mark.slow)])
def test_a_series_a_list_and_a_history_give_one_prediction(seed, tmp_path):
    series, _, _, numbers, history, _ = problems_written_each_way(seed, tmp_path)
    predictions = []
    for problem in (series, numbers, history):
        plan = accuracy.first_plan(problem, np.random.default_rng(0))
        predictions.append(plan.predict({"beta": np.array([[0.5]])})[0])
    assert (predictions[0] > 0).all() and predictions[1:] == [pytest.approx(predictions[0], rel=1e-9)] * 2


def write_model(document, folder):
    (path := folder / "m.toml").write_text(tomli_w.dumps(document))
    return path


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.validate) for n in range(3, 40))])
@pytest.mark.slow
def test_a_settled_state_is_where_a_long_run_ends(seed, tmp_path):
    """Both the state that `equilibrium` gives, and the one that a fit uses."""
    path = write_model(make_places(seed), tmp_path)
    end = wormfit.simulate(path, 60 * YEAR, every=60 * YEAR).iloc[-1].drop("t").to_dict()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wormfit.api.models.tell", lambda *findings: findings and pytest.fail(str(findings)))
        assert wormfit.equilibrium(path)["endemic"]["state"] == pytest.approx(end, rel=1e-4)
    problem = inputs.of_model(path, pd.DataFrame({"examined": [9], "positive": 1}), {}, Options()).problem()
    (used,) = problem.regime.first_states(problem.model, {})
    assert used == pytest.approx(list(end.values()), rel=1e-4)


@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.validate) for n in range(2, 8))])
@pytest.mark.slow
def test_a_site_is_the_same_alone_among_others_and_in_a_batch(seed, tmp_path):
    random = np.random.default_rng([seed, 25])
    recovery = random.uniform(0.1, 0.4)
    document = {
        "time_unit": "year",
        "populations": {"hosts": {"role": "host", "compartments": ["S", "I"], "infected": ["I"]}},
        "flows": [
            {"from": "S", "to": "I", "rate": "beta * S * I"},
            {"from": "I", "to": "S", "rate": f"{recovery} * I"},
        ],
        "events": {"dose": {"moves": [{"from": "I", "to": "S", "share": "cover"}]}},
        "parameters": {"beta": 1, "cover": 0.5},
        "initial": {"S": 0.9, "I": 0.1},
        "fit": {"scale": "beta"},
    }
    model, years = write_model(document, tmp_path), random.integers(2000, 2015, 3)
    counts = {"usual": [30, 14], "odd": [3, 45], "free": [0, 0]}
    survey = pd.DataFrame(
        {"site": site, "date": f"{year + 3 * n}-03-01", "examined": 60, "positive": count}
        for (site, values), year in zip(counts.items(), years, strict=True)
        for n, count in enumerate(values)
    )
    history = pd.DataFrame(
        {"site": site, "date": f"{year + n}-06-01"} for site, year in zip(counts, years, strict=True) for n in (1, 2)
    )
    as_of = date(int(years.max()) + 3, 3, 1)  # the default is a study's latest date, which depends on its sites
    together = wormfit.fit(model, survey, history=history, as_of=as_of).summary
    rows = wormfit.batch(model, survey, tmp_path / "out", history=history, workers=0).set_index("site")
    assert rows["doubts"]["usual"] == "" and "cannot explain" in rows["doubts"]["odd"]
    (unexplained,) = (text for text in together["warnings"] if "cannot explain" in text)
    assert "(odd" in unexplained and "(usual" not in unexplained and "(free" not in unexplained
    for site in counts if seed > 1 else ["odd"]:
        alone = wormfit.fit(model, survey, history=history, where={"site": site}, as_of=as_of).summary
        assert " ".join(alone["caveats"]) == rows["caveats"][site]
        assert (
            " ".join(text for values in alone["checks"]["problems"].values() for text in values) == rows["doubts"][site]
        )
        assert alone["R0"][site]["median"] == pytest.approx(rows["R0_median"][site], rel=0.02)
        joint = next(row for row in together["further_rounds"] if row["site"] == site)
        assert alone["further_rounds"][0]["level"]["median"][:3] == pytest.approx(
            joint["level"]["median"][:3], rel=0.15
        )
    assert [together["R0"][site]["median"] for site in counts] == pytest.approx(list(rows["R0_median"]), rel=0.02)
    assert together["probability_free"] == pytest.approx({"free": rows["probability_free"]["free"]}, abs=0.005)
