"""Figures and typeset equations, checked without a browser."""

from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import tomli_w

import wormfit
from examples import SIS, case
from wormfit.findings import about_sampling
from wormfit.report.figures.canvas import WIDTH
from wormfit.report.figures.diagram import DiagramLayout
from wormfit.report.figures.model_figures import draw_trajectories
from wormfit.report.pages.mathml import typeset
from wormfit.report.pages.page import Page
from wormfit.spec.rules.outline import outline

TIMES = np.linspace(0, 100, 401)


@pytest.mark.parametrize(
    ("path", "top"),
    [
        (1 + 50 * np.exp(-5 * TIMES), 1.2),  # a lofty start would flatten what lasts
        (50 * np.exp(-TIMES), 50),  # nothing lasts
        (1 + 50 * TIMES * np.exp(1 - TIMES), 51),  # an early outbreak is what the reader came for
    ],
)
def test_only_a_lofty_start_is_cut_from_a_trajectory(write, path, top):
    model = wormfit.load_model(write("m.toml", SIS))
    (axis,) = draw_trajectories(model, {"": pd.DataFrame({"t": TIMES, "I": path})}, ["I"]).figure.axes
    assert axis.get_ylim()[1] == pytest.approx(top, rel=0.06)


def random_model_text(seed):
    """Return the file of a model with 20 compartments in four populations, and random flows between them."""
    random, names = np.random.default_rng(seed), [f"c{n}" for n in range(20)]
    groups = np.split(np.array(names), np.sort(random.choice(np.arange(2, 19, 2), 3, replace=False)))
    flows = []
    for group in groups:
        for _ in range(2 * len(group)):
            source, target = map(str, random.choice(group, 2, replace=False))
            flows.append({"from": source, "to": target, "rate": f"{source} * {random.choice(names)}"})
    populations = {
        f"p{n}": {"role": "host", "compartments": group.tolist(), "infected": group[1:].tolist()}
        for n, group in enumerate(groups)
    }
    start = dict.fromkeys(names, 5)
    return tomli_w.dumps(
        {"format": 1, "time_unit": "day", "flows": flows, "populations": populations, "initial": start}
    )


@pytest.mark.parametrize("model_or_seed", [*wormfit.available()["models"], *range(8)])
def test_no_arrow_crosses_a_box(model_or_seed, write):
    model = write("m.toml", random_model_text(model_or_seed)) if isinstance(model_or_seed, int) else model_or_seed
    layout = DiagramLayout(outline(wormfit.load_model(model)))
    centres, half_box = np.array([layout.centre(name) for name in layout.cells]), np.array([layout.box_width, 0.36]) / 2
    for arrow in layout.arrows:
        points = np.vstack([np.linspace(*ends, 200) for ends in pairwise(layout.corners(arrow))])
        assert not (np.abs(points[:, None] - centres) < half_box - 1e-9).all(axis=2).any(), arrow
        assert (np.abs(points[0] - layout.centre(arrow.source)) <= half_box + 1e-9).all()
        assert (points > 0).all() and (points < [WIDTH, layout.height]).all()


def typeset_text(expression):
    return "".join(ElementTree.fromstring(typeset(expression)).itertext())


def test_equations_keep_the_brackets_that_they_need():
    assert typeset_text(("*", "beta_h", ("-", "a", ("+", "b", "lambda")))) == "βh⋅(a−(b+λ))"
    assert typeset_text(("**", ("/", "a", "b"), ("neg", "k"))) == "(ab)−k"


def test_equations_escape_names():
    assert typeset_text("<b>") == "<b>"


def test_an_option_in_a_finding_is_set_as_code_and_not_as_a_flag():
    html = Page("Title", [], warnings=[str(about_sampling.few_effective_draws(12, 400))]).html()
    assert "use more <kbd>draws=</kbd>." in html


def test_an_infection_that_needs_mating_has_its_arrow(write):
    text = case("treated.toml").read_text().replace("beta * S * I", "beta * S * I^2 / (S + I)")
    drawn = DiagramLayout(wormfit.load_model(write("m.toml", text))).arrows
    assert [(arrow.source, arrow.target) for arrow in drawn if arrow.is_infection] == [("I", "I")]


TWO_HERDS = """
format = 1
time_unit = "year"
flows = [
    { to = "C", rate = "beta * rain * (C + G) / (1 + C)", infection = true },
    { to = "G", rate = "beta * (C + G) / (1 + G)", infection = true },
    { from = "C", rate = "C" },
    { from = "G", rate = "2 * G" },
]
populations.cattle = { role = "host", compartments = ["C"], infected = ["C"], prevalence = "nb_prevalence(C, 0.5)" }
populations.goats = { role = "host", compartments = ["G"], infected = ["G"], prevalence = "nb_prevalence(G, 0.5)" }
parameters.beta = { value = 3, prior = { dist = "lognormal", low = 2, high = 5 } }
inputs.rain = { times = [0, 1, 2, 3], values = [0.1, 2, 2, 0.1] }
initial = { C = 1, G = 1 }
"""


@pytest.mark.slow
def test_r0_of_worms_in_two_hosts_under_weather_is_worded_as_such(cli, write, tmp_path):
    survey = write("s.csv", "population,time,n,positive\ncattle,1,50,30\ngoats,2,50,20\n")
    done = cli("fit", write("m.toml", TWO_HERDS), survey, "--regime", "trajectory", "--prior-only", "--out", "run")
    assert done.status == 0, done.err
    page = (tmp_path / "run" / "report.html").read_text()
    assert "New worms for each worm" in (tmp_path / "run" / "figures" / "r0.svg").read_text()
    assert "part, with 95% intervals. These values are of one instant" in page and "going alone" not in page
