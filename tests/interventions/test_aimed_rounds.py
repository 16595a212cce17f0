"""Rounds that are aimed at some levels, and goals among some."""

import pytest

import wormfit
from examples import case, with_text
from wormfit import InputError
from wormfit.runs import inputs
from wormfit.surveys.options import Options
from wormfit.surveys.others.history import as_columns

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
AGES, WORMS, SCHOOL = case("strata/ages.toml"), case("strata/worms.toml"), {"age": "5-14"}


def test_school_rounds_of_counted_hosts_match_the_reference(write):
    settled = "S = [80.6395202, 77.9627181, 582.3134603], I = [30.4715909, 99.8150597, 128.7976508]"
    start = "S = [110, 170, 700], I = [1, 8, 11]", settled
    rounds = "[[rounds]]\nfirst = 0\nevery = 1\ncount = 5\nwho = { age = '5-14' }"
    last = wormfit.simulate(write("m.toml", with_text("strata/ages.toml", start, rounds)), 5).iloc[-1]
    assert list(last[["I[0-4]", "I[5-14]", "I[15+]"]]) == pytest.approx([13.9257298, 31.1711764, 55.0395184], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("who", "every", "prevalence", "rounds"),
    [
        ("5-14", 1, 0.875699677, None),
        ("5-14", 0.5, 0.818112203, None),
        ("2+", 1, 0.394001293, 7),
        ("2+", 0.5, 0.196023405, 7),
    ],
)
def test_rounds_of_worms_by_age_match_the_reference(cli, who, every, prevalence, rounds):
    flags = "--who", f"age={who}", "--among", "age=5-14", "--json"
    (row,) = cli("rounds", WORMS, "--every", every, "--goal", 0.02, *flags).json
    assert (row["level"]["median"][5], row["to_goal"]["median"]) == (pytest.approx(prevalence, rel=1e-6), rounds)


@pytest.mark.slow
def test_scenarios_are_aimed_and_watched_like_rounds(write):
    start = wormfit.equilibrium(WORMS)["endemic"]["state"]
    worms = [value for name, value in start.items() if name.startswith("M[")]
    model = write("m.toml", with_text("strata/worms.toml", ("M = 10, L = 10", f"M = {worms}, L = {start['L']}")))
    plans = {who: {"rounds": [{"every": 1, "who": {"age": who}}]} for who in ("5-14", "2+")}
    rows = wormfit.scenarios(model, plans, until=9, goal=0.02, among=SCHOOL).set_index("scenario")
    assert rows["curves"]["doing nothing"]["prevalence"]["median"][0] == pytest.approx(0.920175035, rel=1e-6)
    assert list(rows["probability_target"]) == [0, 0, 1]
    assert rows["R0_controlled_median"]["2+"] < rows["R0_controlled_median"]["5-14"] < 2.38


def with_history(write, text, model=AGES):
    survey = write("s.csv", "time,age_min,age_max,examined,positive\n0,5,14,300,170\n3,5,14,300,60\n")
    return inputs.of_model(model, survey, {}, Options(), history=write("h.csv", text))


def test_a_history_has_a_row_for_each_range_of_ages(write):
    text = "time,age_min,age_max,coverage\n0,5,14,0.9\n0,15,,0.4\n1,,4,0.5\n2,,,0.6\n"
    rounds = with_history(write, text).study.history
    assert [x.who and x.who[0][1] for x in rounds] == ["5-14", "15+", "0-4", None]
    columns = as_columns(rounds)
    rows = (",".join("" if x is None else str(x) for x in row) for row in zip(*columns.values(), strict=True))
    assert with_history(write, "\n".join([",".join(columns), *rows])).study.history == rounds


@pytest.mark.slow
def test_further_rounds_copy_every_part_of_the_last(write, tmp_path):
    expected = with_history(write, "time,age,coverage\n" + "".join(f"{t},5-14,0.8\n{t},15+,0.3\n" for t in range(3)))
    wormfit.fit(AGES, tmp_path / "s.csv", history=tmp_path / "h.csv", out=tmp_path / "run")
    run = wormfit.load(tmp_path / "run")
    assert run.inputs.study.history == expected.study.history
    (row,) = run.summary["further_rounds"]
    assert row["parts"] == [
        {"who": SCHOOL, "set": {"coverage": 0.8}},
        {"who": {"age": "15+"}, "set": {"coverage": 0.3}},
    ]
    assert row["if_missed"][0]["to_goal"]["median"] > row["to_goal"]["median"]
    with pytest.raises(InputError, match="more than one coverage"):
        wormfit.rounds(run, 1, 0.01, who={})
    everybody = wormfit.rounds(run, 1, 0.01, who={}, set={"coverage": 0.8}, samples=8)
    assert everybody["to_goal"][0]["median"] < row["to_goal"]["median"]


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("time,age_min,age_max\n0,6,14\n", AGES, "do not fall on the breaks"),
        ("time,age\n0,5-14\n0,5+\n", AGES, "repeats the time .* for some of its levels"),
        ("time,age,age_min\n0,5-14,5\n", AGES, "gives its ages twice"),
        ("time,age_min,age_max\n0,5,14\n", case("missed.toml"), "Give the model ages"),
    ],
)
def test_a_history_with_unusable_ages_is_refused(write, text, model, message):
    with pytest.raises(InputError, match=message):
        with_history(write, text, model)


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        (AGES, "--who age=6-12", "do not fall on the breaks"),
        (AGES, "--among age=6-12", "do not fall on the breaks"),
        (AGES, "--who herd=hill", "unknown stratum"),
        ("ascaris", "--who age=5-14", "has no levels of age"),
        ("ascaris", "--set never_treated=0.3", "Lower coverage to 0.7"),
    ],
)
def test_rounds_with_an_impossible_aim_are_refused(cli, model, flags, message):
    outcome = cli("rounds", model, "--every", 1, "--goal", 0.01, *flags.split())
    assert (outcome.status, message in outcome.err) == (2, True)
