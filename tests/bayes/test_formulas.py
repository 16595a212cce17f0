"""Formulas and site values, up to the problem that they pose."""

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import case
from wormfit import InputError
from wormfit.bayes.model import draws
from wormfit.bayes.model.posing import pose
from wormfit.runs import inputs
from wormfit.spec.expressions.algebra import evaluate
from wormfit.surveys.options import Options

SIS = case("missed.toml")
HERDS = """site,region,breed,altitude,examined,positive
h1,north,jersey,100,40,10
h1,north,angus,100,30,4
h2,north,Jersey,300,50,20
h3,south,angus,800,45,9
h4,south,zebu,1200,60,7
h5,south,jersey,500,20,8
h5,south,zebu,500,25,3
h6,north,zebu,200,35,5
h7,north,angus,650,30,6
"""


@pytest.fixture
def posed(write):
    def pose(formula="breed + altitude + (1 | region/site)", survey=HERDS, values=None, **more):
        extra = {"effects": {"R0": formula} if isinstance(formula, str) else formula, **more}
        other = inputs.ExtraTable(values and write("v.csv", values))
        return inputs.of_model(SIS, write("s.csv", survey), {}, Options(), extra, values=other).problem()

    return pose


def test_rows_that_differ_in_a_covariate_are_populations_of_their_own(posed):
    problem = posed()
    assert problem.design.sites[:3] == ("h1, jersey", "h1, angus", "h2")


def test_a_formula_has_a_term_for_each_coefficient_and_group(posed):
    (effect,) = posed().space.effects
    assert list(effect.terms) == ["breed[jersey]", "breed[zebu]", "altitude", "sd(region)", "sd(region:site)"]
    assert [len(group.levels) for group in effect.groups] == [2, 7]


def test_a_numeric_covariate_is_standardised(posed):
    (effect,) = posed().space.effects
    altitude = np.array([100, 100, 300, 800, 1200, 500, 500, 200, 650])
    assert effect.matrix[:, 2] == pytest.approx((altitude - altitude.mean()) / altitude.std(ddof=1))


def test_partial_pooling_is_the_formula_with_a_group_for_each_site(posed):
    pooled, written = posed({}, SITES, pooling="partial"), posed("(1 | site)", SITES)
    assert pooled.space.unknown_names == ("R0", "R0_typical", "R0_spread", "R0: each site")
    first, second = (draws.draw_from_prior(problem, 5, np.random.default_rng(0)) for problem in (pooled, written))
    np.testing.assert_equal(first, second)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ('C(breed, "zebu")', ["breed[angus]", "breed[jersey]"]),
        (
            "1 + breed + region * log(altitude)",
            ["breed[jersey]", "breed[zebu]", "region[south]", "log(altitude)", "region[south]:log(altitude)"],
        ),
        (
            "breed:altitude + region",
            ["region[south]", "breed[angus]:altitude", "breed[jersey]:altitude", "breed[zebu]:altitude"],
        ),
    ],
)
def test_terms_are_coded_as_in_r(posed, formula, terms):
    assert list(posed(formula).space.effects[0].terms) == terms


def test_effects_add_on_each_quantitys_own_scale(posed):
    priors = {
        "gamma": {"dist": "lognormal", "mu": 0, "sigma": 1},
        "sensitivity": {"dist": "beta", "alpha": 8, "beta": 2},
    }
    priors |= {
        "gamma: region[south]": {"dist": "normal", "mu": 2, "sigma": 1e-9},
        "region[south]": {"dist": "normal", "mu": 1, "sigma": 1e-9},
    }
    problem = posed({"R0": "breed + region", "gamma": "region", "sensitivity": "region"}, priors=priors)
    drawn = draws.draw_from_prior(problem, 5, np.random.default_rng(0))
    north, south = (problem.design.sites.index(site) for site in ("h1, angus", "h3"))
    for name, scale, step in (
        ("R0", lambda x: np.log(x - 1), 1),
        ("gamma", np.log, 2),
        ("sensitivity", lambda x: np.log(x / (1 - x)), 1),
    ):
        assert scale(drawn[name][:, south]) - scale(drawn[name][:, north]) == pytest.approx([step] * 5, rel=1e-6)


def test_single_animals_are_added_up_within_their_covariates(posed):
    animals = pd.DataFrame({"animal": range(12), "sex": list("fm") * 6, "result": ["pos", "neg", "neg"] * 4})
    problem = posed("sex", animals.to_csv(index=False))
    assert [(row.site, row.examined, row.positive) for row in problem.observations.rows] == [("f", 6, 2), ("m", 6, 2)]


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("bread", None, "no such column.\n  Did you mean 'breed'"),
        ("breed + altitude", ("h2,north,Jersey,300", "h2,north,Jersey,"), "row 4, column 'altitude'.*missing"),
        ("breed + altitude", ("Jersey,300", "Jersey,high"), "row 4.*other cells are"),
        ("breed + log(altitude)", ("Jersey,300", "Jersey,0"), "row 4: altitude is 0, which has no log"),
        ("breed + region", ("south", "north"), "region is 'north' in every row"),
        ("breed + region + C(site)", None, "site.* repeats"),
        ('C(breed, "friesian")', None, "no row has 'friesian'"),
        ("breed + (altitude | herd)", None, "no slopes of its own"),
        ("breed + (1 | site) + (1 | site:region)", None, "groups the rows just as site does"),
        ("breed + __import__('os')", None, "not a known function"),
        ("breed - 1", None, "The intercept is always there"),
        ({"gamma": "breed"}, None, "gamma has no prior"),
        ({"beta": "breed"}, None, "beta is the scale parameter"),
    ],
)
def test_formulas_that_are_refused(posed, formula, change, message):
    with pytest.raises(InputError, match=message):
        posed(formula, HERDS.replace(*change) if change else HERDS)


SITES = "site,examined,positive\na,200,100\nb,200,100\nc,200,60\n"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("site,gamma\na,1\nb,2\n", "row 4: the site 'c' has no row in .*v.csv"),
        ("site,gamma\na,1\nb,\nc,3\n", "row 3, column 'gamma'.*missing"),
        ("site,gamma\na,1\nb,-2\nc,3\n", "row 3.*0 or more"),
        ("site,gamma\na,1\nA,2\nb,1\nc,3\n", "listed twice"),
        ("site,gamma,coverag\na,1,1\nb,2,1\nc,3,1\n", "may be the parameter coverage.\n.*site_values_columns="),
    ],
)
def test_site_values_that_are_refused(posed, values, message):
    with pytest.raises(InputError, match=message):
        posed({}, SITES, values)


def test_sites_that_differ_in_their_values_share_what_is_compiled(write):
    values = inputs.ExtraTable(write("v.csv", "District,gamma\nA,1\nb,2\nc,3\nd,4\n"))
    given = inputs.of_model(SIS, write("s.csv", SITES), {}, Options(), by_site=True, values=values)
    first, second = (pose(given.study.of_site(row.site), [row]) for row in given.rows[:2])
    assert first.likelihood_cache_key == second.likelihood_cache_key
    assert (first.space.known["gamma"], second.space.known["gamma"]) == ([1], [2])


def test_an_input_has_a_series_for_each_site(write):
    write("w.csv", "site,time,wet\na,0,1\na,4,3\nb,0,10\nb,1,0\nb,4,6\n")
    model = wormfit.load_model(write("m.toml", SIS.read_text() + "inputs.wet = { file = 'w.csv' }"))
    at = {"t": np.array([0, 0.5, 2, 4]), "site of wet": np.array([[0], [1]])}
    assert evaluate(model.inputs["wet"].node, at) == pytest.approx(np.array([[1, 1.25, 2, 3], [10, 5, 2, 6]]))


def test_one_column_of_site_values_shows_the_decimal_mark_of_another(write):
    values = inputs.ExtraTable(write("v.csv", "site;gamma;size\na;1,5;12.000\n"))
    survey = write("s.csv", "site,examined,positive\na,9,3\n")
    read = inputs.of_model(case("missed.toml"), survey, {}, Options(), values=values)
    assert read.study.site_values["a"] == {"gamma": 1.5, "size": 12_000}
