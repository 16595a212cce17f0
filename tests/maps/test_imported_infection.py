"""Imported infection, against the closed forms of an SIS model whose susceptibles are also infected from outside."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import districts
import wormfit
from wormfit import InputError
from wormfit.spec import imported
from wormfit.spec.model_file import load_model

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
FLOW = '{ from = "S", to = "I", rate = "arrivals * S", imported = true }, '
MODEL = districts.MODEL.replace("flows = [", f"flows = [{FLOW}").replace("{ beta = 1.0,", "{ beta = 1.0, arrivals = 0,")
HUMAN_MODELS = [
    *("ascaris", "roundworm", "hookworm", "whipworm", "schistosoma-mansoni", "filariasis", "filariasis-anopheles"),
    *("onchocerciasis", "onchocerciasis-counts", "river-blindness"),
]


def settled(r0, arrivals):
    """Return the root of (r0 I / 2 + arrivals) (1 - I) = I / 2."""
    beta = r0 / 2
    growth = beta - 0.5 - arrivals
    return (growth + np.sqrt(growth**2 + 4 * beta * arrivals)) / (2 * beta)


@pytest.fixture
def model(write):
    return write("m.toml", MODEL)


@pytest.mark.parametrize("beta", [0.2, 1.5])
def test_r0_and_thresholds_leave_it_out_and_the_equilibrium_has_it(model, beta):
    values = {"beta": beta, "arrivals": 0.03}
    states = wormfit.equilibrium(model, set=values)
    assert states["R0"] == pytest.approx(2 * beta) and states["disease_free"] is None
    assert states["endemic"]["state"]["I"] == pytest.approx(settled(2 * beta, 0.03))
    assert wormfit.threshold(model, "beta", set=values)["value"] == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(InputError, match="never dies out"):
        wormfit.extinction(load_model(write_size(model), values), {"I": 1})


def write_size(model):
    model.write_text(MODEL.replace('infected = ["I"] }', 'infected = ["I"], size = 100 }'))
    return model


def test_a_seasonal_r0_leaves_it_out(write):
    text = "period = 1\n" + MODEL.replace("beta * S * I", "beta * (1 + 0.5 * sin(2 * pi * t)) * S * I")
    states = wormfit.equilibrium(write("m.toml", text), set={"beta": 0.3, "arrivals": 0.03})
    assert states["R0"] == pytest.approx(0.6, rel=1e-5)

    def change(time, level):
        return (0.3 * (1 + 0.5 * np.sin(2 * np.pi * time)) * level + 0.03) * (1 - level) - 0.5 * level

    expected = integrate.solve_ivp(change, (0, 100), [0.1], rtol=1e-9).y[0, -1]
    assert states["endemic"]["state"]["I"] == pytest.approx(expected, rel=1e-4)


def test_a_batch_fits_r0_below_1_where_imports_explain_the_survey(model, tmp_path):
    survey = pd.DataFrame({"site": ["a", "b"], "examined": 400, "positive": [36, 200]})
    arrivals = {"a": 0.03, "b": 0.0}
    values = pd.DataFrame(arrivals.items(), columns=["site", "arrivals"])
    study = {"model": model, "surveys": [survey], "site_values": values}
    table = wormfit.batch(study, out=tmp_path / "out", workers=0).set_index("site")
    r0 = np.linspace(0.01, 6, 6000)
    for site, positive in zip(arrivals, survey["positive"], strict=True):
        weights = stats.lognorm.pdf(r0, 1.25, scale=np.exp(0.5)) * stats.binom.pmf(
            positive, 400, settled(r0, arrivals[site])
        )
        expected = r0[np.searchsorted(weights.cumsum() / weights.sum(), [0.025, 0.5, 0.975])]
        assert list(table.loc[site, ["R0_low", "R0_median", "R0_high"]]) == pytest.approx(expected, abs=0.03)
    assert table.loc["a", "R0_high"] < 1


def test_a_plan_that_stops_says_how_much_importation_would_undo_it(model):
    scenarios = {"three rounds": {"rounds": [{"every": 1, "count": 3}]}}
    sized = load_model(write_size(model), {"beta": 0.4})
    (plan,) = wormfit.scenarios(sized, scenarios, until=8, goal=0.02).attrs["plan"]

    def highest_level(arrivals):
        level = 0.5
        for years in (1, 1, 6):
            path = integrate.solve_ivp(
                lambda _, y: (0.4 * y + arrivals) * (1 - y) - 0.5 * y, (0, years), [0.3 * level], rtol=1e-9
            )
            level = path.y[0, -1]
        return level

    assert plan["scenario"] == "three rounds" and "infection from elsewhere reached" in plan["note"]
    expected = optimize.brentq(lambda arrivals: highest_level(arrivals) - 0.02, 0, 1)
    assert plan["least_importation"] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("name", HUMAN_MODELS)
def test_the_bundled_human_models_import_nothing_until_told_to(name):
    model = load_model(name)
    assert imported.rate_parameter(model) == "importation"
    assert not imported.has_imports(model) and imported.has_imports(model, ["importation"])


def test_imported_worms_are_counted_per_person_and_year():
    """With next to no local transmission, a person holds a lifespan's worth of imported worms, and half are female."""
    values = {"beta": 1e-9, "importation": 0.2}
    assert wormfit.equilibrium("ascaris", set=values | {"sigma": 1})["endemic"]["state"]["M"] == pytest.approx(0.1)
    worms = wormfit.equilibrium("filariasis", set=values | {"mu_W": 1 / 120})["endemic"]["state"]["W"]
    assert worms == pytest.approx(2, rel=1e-4)


def test_a_file_with_its_own_flow_of_importation_does_not_count_it_twice(write):
    text = 'extends = "ascaris"\nflows = [{ to = "M", rate = "importation" }]\nparameters.importation = 0.2\n'
    state = wormfit.equilibrium(write("m.toml", text), set={"beta": 1e-9, "sigma": 1})["endemic"]["state"]
    assert state["M"] == pytest.approx(0.2)


def test_an_imported_flow_must_infect(write):
    with pytest.raises(InputError, match=r"flows\[1\].*must bring new infection"):
        load_model(write("m.toml", MODEL.replace(FLOW, FLOW.replace('from = "S", to = "I"', 'from = "I", to = "S"'))))
