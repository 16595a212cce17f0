"""What the first screen of a report says, where a plausible wording would mislead."""

import html
import re

import pandas as pd
import pytest

import wormfit
from examples import case
from wormfit.report.pages.areas import describe_areas_at_goal, describe_unsurveyed
from wormfit.report.pages.run_parts.level_answers import _counted_as

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


def first_screen(folder):
    header = (folder / "report.html").read_text(encoding="utf-8").split("<body>")[1].split("</header>")[0]
    return html.unescape(re.sub(r"<[^>]+>", "", header))


def test_no_cut_is_asked_of_a_site_that_is_probably_free(tmp_path):
    """The test finds 80% and has 2% false positives, so North's prevalence is 40%, and South's positives are false."""
    survey = pd.DataFrame({"site": ["North", "South"], "examined": [2000, 150], "positive": [664, 3]})
    wormfit.fit(case("maps/sis.toml"), survey.assign(sensitivity=0.8, specificity=0.98), out=tmp_path / "run")
    text = first_screen(tmp_path / "run")
    assert "by about 40% at North. Infection is probably absent at South." in text
    assert "If infection is present, R0 is" in text


def test_an_option_is_judged_at_each_named_site(tmp_path):
    """R0 is about 1.25 at Low and 4 at High, so halving transmission is enough only at Low."""
    survey = pd.DataFrame({"site": ["Low", "High"], "examined": 1000, "positive": [200, 750]})
    study = {
        "model": str(case("maps/sis.toml")),
        "surveys": [survey],
        "scenarios": {"half": {"set": {"beta": "beta / 2"}}},
    }
    wormfit.run(study, out=tmp_path / "run")
    assert "bringing R0 below 1 is over 99% at Low and under 1% at High." in first_screen(tmp_path / "run")


def test_a_plan_says_when_its_coverage_is_above_the_last_rounds():
    model = {
        "extends": str(case("maps/sis.toml")),
        "parameters": {"coverage": 0.5},
        "events": {"treatment": {"reach": "coverage", "moves": [{"from": "I", "to": "S", "share": "coverage"}]}},
    }
    survey = pd.DataFrame({"year": [2018, 2021], "examined": 100, "positive": [50, 40]})
    history = pd.DataFrame({"year": [2019, 2020], "coverage": [0.7, 0.6]})
    options = {
        name: {"rounds": [{"every": 1, "set": {"coverage": x}}]} for name, x in {"more": 0.8, "same": 0.6}.items()
    }
    run = wormfit.fit(model, survey, history=history)
    actions = wormfit.scenarios(run, options, samples=16).set_index("scenario")["action"]
    assert actions["more"].endswith("reaching 80% of them each time (up from 60% in the last round).")
    assert actions["same"].endswith("reaching 60% of them each time.")


def test_a_prevalence_that_leaves_out_latent_infections_is_not_called_the_share_infected():
    assert _counted_as(wormfit.load_model("guinea-worm").populations["dogs"]) == "had a detectable infection"
    assert _counted_as(wormfit.load_model(case("maps/sis.toml")).populations["people"]) == "were infected"


def area(name, chance, sites=1):
    level = {"measure": "prevalence", "is_share": True, "goal": 0.01, "prevalence_median": 0.1 * (1 - chance)}
    return {"area": name, "sites": sites, "probability_below_goal": chance, **level}


@pytest.mark.parametrize(
    ("chance", "words"),
    [(0.1, "probably still above 1% in every area"), (0.7, "cannot yet be 90% sure"), (0.95, "in 1 of the 2 areas")],
)
def test_areas_far_from_the_goal_do_not_sound_like_a_near_miss(chance, words):
    assert words in describe_areas_at_goal([area("Coast", chance), area("Hills", 0.0)])


def test_only_areas_without_a_survey_are_named_as_such():
    assert describe_unsurveyed([area("Coast", 0.5), area("Plains", 0.5, sites=0)]).startswith("Plains has no survey")
    assert describe_unsurveyed([area("Coast", 0.5)]) == ""
