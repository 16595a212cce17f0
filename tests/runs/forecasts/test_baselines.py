"""The baselines and the scores, against sums by hand and SciPy's distributions. Nothing here is fitted."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from examples import COUNTED_SIS, ROOT
from wormfit.runs import inputs as gathering
from wormfit.runs.forecasts.distributions import Baseline
from wormfit.runs.forecasts.lengths import read_length
from wormfit.runs.forecasts.scoring import compare_forecasts, score_rows
from wormfit.surveys.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
FALLING = [201, 196, 215, 178, 139, 101, 62, 41]


@pytest.fixture
def scored(write):
    """A function that scores a survey's rows from `hold_out` on, as if the model had simulated these values."""

    def score(columns, hold_out, cycle="1 year", unit="year", simulated=(1.0, 2.0)):
        model = write("m.toml", COUNTED_SIS.replace('"year"', f'"{unit}"'))
        problem = gathering.of_model(model, pd.DataFrame(columns), {}, Options()).holding_out(hold_out).problem()
        held = len(problem.observations.held_rows)
        length = read_length(cycle, problem.clock, None, "cycle")
        return score_rows(problem, np.tile(np.array(simulated)[:, None], held), np.full(held, -3.0), length)

    return score


def means(rows, name):
    return [row[name] and row[name]["mean"] for row in rows]


def yearly_cases(counts):
    return {"time": np.arange(1.0, len(counts) + 1), "cases": counts}


def negative_binomial(mean, spread):
    return stats.nbinom(spread**-2, 1 / (1 + mean * spread**2))


def beta_binomial(size, share, spread):
    return stats.betabinom(size, 1 / (spread**2 * (1 - share)), 1 / (spread**2 * share))


def assert_scored_as(forecast, distribution, observed, largest):
    counts = np.arange(largest + 1)
    cdf = np.cumsum(distribution.pmf(counts))
    assert forecast["crps"] == pytest.approx(((cdf - (counts >= observed)) ** 2).sum(), rel=1e-6)
    assert forecast["log_score"] == pytest.approx(distribution.logpmf(observed))
    quantiles = {level: counts[cdf >= float(level)][0] for level in forecast["quantiles"]}
    assert forecast["quantiles"] == quantiles and len(quantiles) == 23
    assert forecast["coverage_50"] == (quantiles["0.25"] <= observed <= quantiles["0.75"])
    assert forecast["coverage_95"] == (quantiles["0.025"] <= observed <= quantiles["0.975"])


def test_baselines_of_cases_are_negative_binomials_with_the_likeliest_spread(scored):
    counts = np.array([503, 1011, 817, 1040, 1935, 1508, 790])
    (row,) = scored(yearly_cases(counts), 6.0)
    spreads = np.geomspace(0.05, 2, 4000)[:, None]
    for name, forecasts in {"last": counts[:-1], "trend": counts[1:-1] ** 2 / counts[:-2]}.items():
        earlier = negative_binomial(forecasts[:-1], spreads).logpmf(counts[-len(forecasts) : -1])
        assert row[name]["spread"] == pytest.approx(spreads[earlier.sum(axis=1).argmax(), 0], rel=2e-3)
        assert row[name]["earlier_errors"] == len(forecasts) - 1
        assert_scored_as(row[name], negative_binomial(forecasts[-1], row[name]["spread"]), 790, 100_000)


def test_baselines_of_prevalence_are_beta_binomials_for_the_number_examined(scored):
    examined = [400] * 7 + [250]
    (row,) = scored({"time": np.arange(8) + 0.5, "examined": examined, "positive": FALLING}, 7.0)
    shares, spreads = np.array(FALLING[:7]) / 400, np.geomspace(0.02, 2, 4000)[:, None]
    for name, forecasts in {"last": shares, "trend": shares[1:] ** 2 / shares[:-1]}.items():
        earlier = beta_binomial(400, forecasts[:-1], spreads).logpmf(FALLING[8 - len(forecasts) : 7])
        assert row[name]["spread"] == pytest.approx(spreads[earlier.sum(axis=1).argmax(), 0], rel=2e-3)
        assert_scored_as(row[name], beta_binomial(250, forecasts[-1], row[name]["spread"]), 41, 250)


def test_a_published_share_is_scored_as_its_effective_sample_in_its_own_units(scored):
    shares, times = np.array(FALLING) / 400, np.arange(8) + 0.5
    errors = np.sqrt(shares * (1 - shares) / 400)
    (published,) = scored({"time": times, "prevalence": shares, "standard_error": errors}, 7.0)
    (counted,) = scored({"time": times, "examined": 400, "positive": FALLING}, 7.0)
    assert published["trend"]["crps"] == pytest.approx(counted["trend"]["crps"] / 400, rel=1e-4)
    assert published["trend"]["log_score"] == pytest.approx(counted["trend"]["log_score"], rel=1e-4)


@pytest.mark.parametrize(("mean", "spread"), [(2e6, 0.3), (3e4, 2.0), (1e7, 0.001)])
def test_a_distribution_too_wide_to_list_keeps_its_quantiles(mean, spread):
    counts, chances = Baseline(mean, None, spread, 5).outcomes()
    levels = [0.25, 0.5, 0.975]
    expected = negative_binomial(mean, spread).ppf(levels)
    assert counts[np.searchsorted(np.cumsum(chances), levels)] == pytest.approx(expected, rel=0.02)


def test_the_models_crps_matches_the_closed_form_of_a_normal(scored):
    simulated = stats.norm(10, 2).ppf((np.arange(4000) + 0.5) / 4000)
    (row,) = scored({"time": [1.0, 2.0], "value": [9.5, 13.0], "measure": "load"}, 2.0, simulated=[*simulated, np.nan])
    exact = 2 * (1.5 * (2 * stats.norm.cdf(1.5) - 1) + 2 * stats.norm.pdf(1.5) - np.pi**-0.5)
    assert row["model"]["crps"] == pytest.approx(exact, rel=1e-4)
    assert (row["model"]["coverage_50"], row["model"]["coverage_95"], row["last"]) == (False, True, None)


@pytest.mark.parametrize("unit", ["year", "day"])
def test_irregular_rows_are_added_up_or_apportioned_by_the_calendar(scored, unit):
    chad = pd.read_csv(ROOT / "data" / "chad.csv")[["start", "end", "cases"]]
    rows = scored(chad, "2020", unit=unit)
    assert means(rows, "last") == pytest.approx([1687, 111 + 137, 1935, 1935, 1935])
    assert means(rows, "trend")[0] == pytest.approx(1687**2 / (201 + 839 * 5 / 9))
    assert means(rows, "trend")[2] == pytest.approx(1935 * (1935 / 1040) ** 2)


def test_the_cycle_chooses_the_earlier_period(scored):
    survey = {"time": np.arange(1, 11) / 2, "count": [10, 50, 11, 52, 12, 54, 13, 56, 14, 58]}
    assert means(scored(survey, 3.5), "last") == [12, 54, 12, 54]
    assert means(scored(survey, 3.5, cycle="6 months"), "last") == [54] * 4


def test_irregular_surveys_use_the_nearest_earlier_one(scored):
    survey = {"date": ["2004-09-10", "2006-01-15", "2008-10-01", "2011-11-20"], "examined": 100}
    assert means(scored(survey | {"positive": [40, 30, 20, 3]}, 2009), "last") == pytest.approx([20])


def test_no_baseline_depends_on_a_later_row_however_far_ahead(scored):
    def forecasts(later):
        rows = scored(yearly_cases([30, 45, 40, 60, 55, *later]), 5.0)
        return [(row[name]["quantiles"], row[name]["spread"]) for row in rows for name in ("last", "trend")]

    assert forecasts([50, 70, 65]) == forecasts([0, 9000, 1])


def test_zeros_and_few_errors_give_finite_scores_and_a_note(scored):
    rows = scored(yearly_cases([0, 0, 7]), 2.0)
    comparison, findings = compare_forecasts(rows)
    assert means(rows, "last") == means(rows, "trend") == pytest.approx([0.5])
    assert rows[0]["trend"]["spread"] == 0.5 and np.isfinite(comparison["scores"]["trend"]["log_score"])
    assert "baseline_spread_assumed" in [finding.code for finding in findings]


def test_ages_are_separate_series_that_share_a_spread(scored):
    survey = {"time": np.repeat([31.0, 32.0, 33.0], 2), "age_min": [0, 10] * 3, "age_max": [9, 19] * 3, "examined": 100}
    rows = scored(survey | {"positive": [10, 50, 12, 55, 14, 60]}, 33.0)
    assert means(rows, "last") == pytest.approx([12, 55]) and rows[0]["last"]["earlier_errors"] == 2


def test_all_are_compared_on_the_rows_that_have_baselines(scored):
    survey = {"time": [1.0, 2.0, 3.0] * 2, "count": [20, 22, 21, *[None] * 3], "value": [*[None] * 3, 5.5, 6.5, 900.5]}
    survey["measure"] = [None] * 3 + ["load"] * 3
    for simulated, beats in [((21.0, 21.0), True), ((90.0, 91.0), False)]:
        rows = scored(survey, 3.0, simulated=simulated)
        comparison, findings = compare_forecasts(rows)
        assert comparison["compared"] == 1 and comparison["scores"]["model"]["crps"] == rows[0]["model"]["crps"]
        assert comparison["beats_baselines"] is beats and ("does not beat" in comparison["verdict"]) is not beats
        assert "rows_without_baselines" in [finding.code for finding in findings]
