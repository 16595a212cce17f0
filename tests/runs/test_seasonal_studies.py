"""The bundled seasonal studies, against reference posteriors and against ArviZ."""

import arviz as az
import pytest

import wormfit
from examples import assert_interval

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")]


def test_chad_matches_its_reference_posterior(study_folder):
    summary = wormfit.load(study_folder("chad")).summary
    assert summary["converged"] and summary["diagnostics"]["divergences"] == 0
    estimates = {name: summary[name]["all"] for name in ("R0", "R0_averaged", "R0_final")} | summary["parameters"]
    reference = {
        "R0": (1.617, 2.527, 5.352),
        "R0_averaged": (1.138, 1.757, 3.678),
        "R0_final": (0.621, 0.897, 1.813),
        "tethering": (0.433, 0.641, 0.788),
        "a": (0.519, 0.757, 0.953),
        "phase": (-2.37, -1.38, -0.51),
        "gamma_D": (0.0802, 0.0891, 0.1001),
        "dispersion": (0.184, 0.271, 0.432),
    }
    for name, expected in reference.items():
        assert_interval(estimates[name], *expected, middle=0.07, ends=0.2)
    assert summary["probability_above_1"]["R0_final"]["all"] == pytest.approx(0.32, abs=0.05)
    assert summary["season"]["peak"] in (5, 6, 7)


def test_compare_on_chad_is_arvizs(study_folder, tmp_path, monkeypatch):
    """ArviZ does not refit a row whose Pareto k is too high, so the limit is lifted. test_compare.py checks refits."""
    monkeypatch.setattr("wormfit.runs.left_out.estimators.most_pareto_k", lambda draws: float("inf"))
    runs = {str(study_folder("chad")): wormfit.load(study_folder("chad"))}
    runs[str(tmp_path / "one")] = wormfit.run("chad", set={"stages": 1}, out=tmp_path / "one")
    with pytest.warns(wormfit.WormfitWarning, match="rows are few") as warnings:
        rows = wormfit.compare(list(runs))
    print(*runs.values(), rows.to_string(), *(note.message for note in warnings), sep="\n")
    assert all(run.summary["converged"] for run in runs.values())
    theirs = {name: az.loo(az.from_netcdf(f"{name}/posterior.nc"), pointwise=True) for name in runs}
    for row in rows.itertuples():
        loo = theirs[row.run]
        # Before ArviZ 1 the names differ, and the error lacks the sample variance's correction for the 20 rows.
        is_before_1 = hasattr(loo, "elpd_loo")
        expected = (loo.elpd_loo, loo.se * (20 / 19) ** 0.5) if is_before_1 else (loo.elpd, loo.se)
        assert (row.elpd, row.se) == pytest.approx(expected, abs=0.1)
    assert dict(zip(rows["run"], rows["weight"], strict=True)) == pytest.approx(
        dict(az.compare(theirs)["weight"]), abs=0.03
    )


def test_a_season_lowers_ontarios_r0_below_the_averaged_one(study_folder):
    run = wormfit.load(study_folder("ontario-seasonal"))
    assert run.summary["converged"] and run.summary["provisional"] == ["ontario"]
    assert run.fitted["expected"][0] == pytest.approx(0.32, abs=0.02)
    assert run.summary["R0_averaged"]["ontario"]["median"] > run.summary["R0"]["ontario"]["median"]
