from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import tomli_w

import wormfit
from examples import SIS, case
from wormfit.report.figures.canvas import WIDTH
from wormfit.report.figures.diagram import DiagramLayout
from wormfit.report.figures.model_figures import draw_trajectories
from wormfit.report.pages.mathml import typeset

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


def tangled(seed):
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


@pytest.mark.parametrize("given", [*wormfit.available()["models"], *range(8)])
def test_no_arrow_crosses_a_box(given, write):
    layout = DiagramLayout(wormfit.load_model(write("m.toml", tangled(given)) if isinstance(given, int) else given))
    centres, half = np.array([layout.centre(name) for name in layout.cells]), np.array([layout.box_width, 0.36]) / 2
    for arrow in layout.arrows:
        points = np.vstack([np.linspace(*ends, 200) for ends in pairwise(layout.corners(arrow))])
        assert not (np.abs(points[:, None] - centres) < half - 1e-9).all(axis=2).any(), arrow
        assert (np.abs(points[0] - layout.centre(arrow.source)) <= half + 1e-9).all()
        assert (points > 0).all() and (points < [WIDTH, layout.height]).all()


def test_equations_keep_their_brackets_and_escape_names():
    def read(expression):
        return "".join(ElementTree.fromstring(typeset(expression)).itertext())

    assert read(("*", "beta_h", ("-", "a", ("+", "b", "lambda")))) == "βh⋅(a−(b+λ))"
    assert read(("**", ("/", "a", "b"), ("neg", "k"))) == "(ab)−k" and read("<b>") == "<b>"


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
