"""Long checks of the spatial effect: an independent fit of Loa loa, calibration, and Liberia's districts."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import districts
import wormfit
from examples import case, validation_file
from wormfit.api.targets import open_region
from wormfit.bayes.unknowns.columns import SiteCovariates

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")]
SIS, FIELD = case("maps/sis.toml"), "gp(latitude, longitude) + (1 | site)"
# From an independent fit: Laplace's method for the hyperparameters, and then Metropolis steps for the field.
NEW_VILLAGES = [0.006, 0.176, 0.167]
BOXES = {"West": (0.014, 1.0), "Centre": (0.195, 0.58), "Unsurveyed": (0.170, 0.57)}  # the median; the chance below 20%


def fit_with(command, survey, formula, out):
    study = {"model": SIS, "surveys": [survey], "effects": {"R0": formula}}
    if command == "batch":
        assert wormfit.batch(study, out=out, workers=0)["converged"].all()
    else:
        assert wormfit.run(study, out=out).summary["converged"]
    return out


@pytest.fixture(scope="module")
def hyperparameters():
    """Loa loa's posterior medians, by importance sampling, with the field integrated out by Laplace's method."""
    survey = pd.read_csv(validation_file("loaloa.csv"))
    examined, positive = survey["examined"].to_numpy(), survey["positive"].to_numpy()
    km = districts.km_between(*2 * [survey[["latitude", "longitude"]].to_numpy()])
    shares = stats.qmc.Sobol(3, seed=1).random(2048)
    first, second = stats.norm.ppf(shares[:, :2]).T
    sd, length, nugget = np.exp(0.5 + 0.2 * first), np.exp(4.55 + 0.4 * first + 0.22 * second), 0.6 * shares[:, 2]
    log_weights = (first**2 + second**2 - sd**2 - nugget**2) / 2 + np.log(sd)
    log_weights += stats.norm.logpdf(np.log(length), np.log(km.max() / 10), np.log(5) / 1.96)
    logits = special.logit((positive + 0.5) / (examined + 1))
    for index in range(len(sd)):
        precision = linalg.inv(4 + sd[index] ** 2 * np.exp(-km / length[index]) + nugget[index] ** 2 * np.eye(len(km)))
        for _ in range(4):  # Newton's method, from the last mode
            prevalence = special.expit(logits)
            curvature = precision + np.diag(examined * prevalence * (1 - prevalence))
            logits = logits + np.linalg.solve(curvature, positive - examined * prevalence - precision @ logits)
        log_volume = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(curvature)[1]
        log_weights[index] += stats.binom.logpmf(positive, examined, special.expit(logits)).sum()
        log_weights[index] += (log_volume - logits @ precision @ logits) / 2
    weights, values = special.softmax(log_weights), {"sd(gp)": sd, "range(gp)": length, "sd(site)": nugget}
    return {name: float(np.quantile(x, 0.5, weights=weights, method="inverted_cdf")) for name, x in values.items()}


@pytest.mark.parametrize("command", ["fit", "batch"])
def test_loa_loa_matches_an_independent_fit(command, hyperparameters, tmp_path):
    out = fit_with(command, validation_file("loaloa.csv"), FIELD, tmp_path / "out")
    with open_region(out, lambda _: 4000, None, None) as (_, region):
        medians = {name: np.median(region.effects.draws[f"R0: {name}"]) for name in hyperparameters}
    villages = wormfit.predict(out, case("maps/points.csv"))
    boxes = wormfit.map_areas(out, case("maps/boxes.geojson"), 0.2).set_index("area")
    print(medians, villages.filter(like="prevalence").to_string(), boxes.iloc[:, :6].to_string(), sep="\n")
    assert medians == pytest.approx(hyperparameters, rel=0.1)
    assert list(villages["prevalence_median"]) == pytest.approx(NEW_VILLAGES, abs=0.02)
    for name, (median, chance) in BOXES.items():
        assert boxes.loc[name, "prevalence_median"] == pytest.approx(median, abs=0.02)
        assert boxes.loc[name, "probability_below_goal"] == pytest.approx(chance, abs=0.05)


def test_calibration_with_a_spatial_effect():
    survey = districts.survey(2).drop(columns="year").assign(examined=40, positive=10)
    verdict = wormfit.calibrate({"model": SIS, "surveys": [survey], "effects": {"R0": FIELD}}, 100)
    print(verdict)
    assert verdict["passed"]


def scores_at(out, villages):
    """Return the share of new villages within their 95% predictive intervals, and their mean log score."""
    with open_region(out, lambda _: 4000, None, None) as (_, region):
        effects, effect = region.effects, region.effect_on_r0
    totals = effects.without_groups(effect, [SiteCovariates(row, "") for row in villages.to_dict("records")])
    totals = totals + np.column_stack([effects.deviation(effect.groups[0], site) for site in villages["site"]])
    counts, positive = stats.binom(villages["examined"], special.expit(totals)), villages["positive"].to_numpy()
    is_inside = (counts.cdf(positive).mean(axis=0) >= 0.025) & (counts.cdf(positive - 1).mean(axis=0) < 0.975)
    return is_inside.mean(), np.log(counts.pmf(positive).mean(axis=0)).mean()


def test_liberia_has_one_map_and_its_held_out_villages_are_predicted(tmp_path):
    survey = pd.read_csv(validation_file("liberia-sites.csv")).drop(columns="elevation")
    is_held = np.random.default_rng(1).permutation(len(survey)) < len(survey) / 5
    scores = {
        name: scores_at(fit_with("batch", survey[~is_held], formula, tmp_path / name), survey[is_held])
        for name, formula in {"with gp": FIELD, "without": "(1 | site)"}.items()
    }
    print(scores)
    assert scores["with gp"][0] >= 15 / 18 and scores["with gp"][1] > scores["without"][1]

    out = fit_with("batch", survey, FIELD, tmp_path / "all")
    from_geojson, from_shapefile = (
        wormfit.map_areas(out, validation_file(f"liberia-districts.{suffix}"), 0.2, areas_name=name).set_index("area")
        for suffix, name in (("geojson", "district"), ("zip", "admin2Name"))
    )
    assert len(from_geojson) == 136 and (from_geojson["sites"] > 0).sum() == 70
    differences = (from_geojson["prevalence_median"] - from_shapefile["prevalence_median"]).abs()
    print(differences.describe())
    assert from_geojson["sites"].equals(from_shapefile["sites"][from_geojson.index]) and differences.max() < 0.01
