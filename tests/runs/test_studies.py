"""The bundled equilibrium studies, against independently computed posteriors, and their run folders."""

import json
import shutil
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wormfit
from examples import assert_interval
from wormfit import types
from wormfit.report.pages.run_parts.published import published_blocks

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


@pytest.mark.parametrize(
    ("study", "site", "expected"),
    [
        pytest.param("ontario", "ontario", (1.424, 1.784, 3.242), marks=pytest.mark.slow),
        ("surrey", "surrey", (1.841, 2.226, 4.207)),
        ("italy", "piedmont", (1.220, 1.414, 2.150)),
        ("italy", "basilicata", (1.724, 2.024, 3.746)),
    ],
)
def test_the_posterior_of_r0_matches_its_reference(study_folder, study, site, expected):
    summary = wormfit.load(study_folder(study)).summary
    assert summary["converged"] and summary["diagnostics"]["tail_ess_of_r0"] >= 3000
    assert_interval(summary["R0"][site], *expected)
    assert any("only if R0 is above 1" in caveat for caveat in summary["caveats"])


def test_the_foxes_part_of_r0_matches_its_reference(study_folder):
    run = wormfit.load(study_folder("italy"))
    summary = run.summary
    assert_interval(summary["parameters"]["exposure"], 0.142, 0.269, 0.543)
    foxes = summary["by_host"]["piedmont"]["foxes"]
    assert (foxes["low"], foxes["median"]) == pytest.approx((0.001, 0.010), abs=0.0007)
    # The tail is so long that its end has a Monte Carlo error of 5%. The share of draws beyond it has a known one.
    beyond = float((run.posterior["posterior"]["R0_by_host"].sel(site="piedmont", host="foxes") > 0.086).mean())
    assert beyond == pytest.approx(0.025, abs=3 * (0.025 * 0.975 / summary["diagnostics"]["min_ess_tail"]) ** 0.5)


@pytest.mark.parametrize(
    ("design", "expected"), [("posterior", [0.95, 0.95, -0.68, -0.53]), ("joint", [0.30, 0.53, 0.09, -0.37])]
)
def test_surreys_prcc_matches_its_reference(study_folder, design, expected):
    rows = wormfit.load(study_folder("surrey")).prcc(design).set_index("parameter")
    assert list(rows["prcc"][["beta_c", "beta_f", "omega", "mu_f"]]) == pytest.approx(expected, abs=0.07)
    assert (rows["low"] < rows["prcc"]).all() and (rows["prcc"] < rows["high"]).all()


def test_every_draw_obeys_the_equilibrium_identity(study_folder):
    tree = wormfit.load(study_folder("surrey")).posterior
    p = {name: array.values.ravel() for name, array in tree["posterior"].items()}
    infectious = tree["posterior_predictive"]["expected"].values.ravel()
    hosts = 1 - infectious * (1 + (p["mu_c"] + p["omega"]) / p["k_c"])
    assert p["R0"] * hosts * p["mu_f"] / (p["mu_f"] + p["beta_f"] * infectious) == pytest.approx(1, rel=1e-8)


def test_surreys_early_larvae_match_the_closed_form(study_folder):
    run = wormfit.load(study_folder("surrey"))
    draws = {name: array.values.ravel() for name, array in run.posterior["posterior"].items()}
    force = draws["beta_f"] * run.posterior["posterior_predictive"]["expected"].values.ravel()
    early = force / (force + draws["mu_f"]) * draws["mu_f"] / (draws["mu_f"] + draws["k_f"])

    (figure,) = run.summary["published"]
    fitted = figure["fitted"]["surrey"]
    assert figure.keys() == types.StoredPublished.__annotations__.keys()
    assert fitted.keys() == types.StoredPublishedSite.__annotations__.keys()
    # The run uses a subset of the draws, so each of its quantiles is checked by its rank among them all.
    assert np.mean(early < fitted["median"]) == pytest.approx(0.5, abs=0.03)
    assert [np.mean(early < fitted[end]) for end in ("low", "high")] == pytest.approx([0.025, 0.975], abs=0.01)
    # At each end of the exact interval, a count as extreme as the published one has a probability of 2.5%.
    assert stats.binom.sf(158, 426, figure["low"]) == pytest.approx(0.025)
    assert stats.binom.cdf(159, 426, figure["high"]) == pytest.approx(0.025)
    assert run.summary["converged"] and not fitted["agrees"]
    report = (study_folder("surrey") / "report.html").read_text()
    assert "The model disagrees with this figure at surrey: the published share is higher" in report


def test_each_site_has_its_own_verdict_on_a_published_figure(study_folder):
    results = wormfit.load(study_folder("italy")).results
    (figure,) = results.summary["published"]
    piedmont = figure["fitted"]["piedmont"] | {"predicted_low": 3, "agrees": False}
    changed = figure | {"fitted": figure["fitted"] | {"piedmont": piedmont}}
    statement, *_ = published_blocks(replace(results, summary=results.summary | {"published": [changed]}))
    assert "The model agrees with this figure at basilicata." in statement
    assert "disagrees with this figure at piedmont: the published share is lower" in statement


def test_arviz_reads_a_runs_posterior(study_folder):
    opened = az.from_netcdf(study_folder("italy") / "posterior.nc")
    for group in ("prior", "posterior_predictive", "log_likelihood", "sample_stats", "observed_data"):
        assert len(opened[group].data_vars)
    assert opened["posterior"]["R0"].dims == ("chain", "draw", "site")
    assert not [name for name in opened["posterior"].data_vars if " " in name or "__" in name]


def test_each_fitted_row_lies_in_its_predictive_interval(study_folder):
    fitted = pd.read_csv(study_folder("italy") / "fitted.csv")
    assert fitted["positive"].between(fitted["low"], fitted["high"]).all()


def test_a_run_stores_the_prcc_of_each_site_design_and_parameter(study_folder):
    prcc = pd.read_csv(study_folder("italy") / "prcc.csv")
    assert list(prcc.columns[:8]) == ["output", "site", "design", "parameter", "prcc", "low", "high", "p_value"]
    assert len(prcc) == 2 * 2 * 10 and "R0" not in set(prcc["parameter"])


def test_a_run_stores_its_figures_and_its_seed(study_folder):
    folder = study_folder("italy")
    assert {"r0.svg", "hosts.svg", "prevalence.svg"} <= {path.name for path in (folder / "figures").iterdir()}
    assert json.loads((folder / "inputs" / "run.json").read_text())["seed"] == 1


@pytest.mark.slow
def test_ontario_is_provisional_wherever_it_appears(study_folder, cli):
    folder = study_folder("ontario")
    for path in [
        *folder.glob("figures/*.svg"),
        *(folder / name for name in ("report.html", "summary.json", "fitted.csv")),
    ]:
        assert "provisional" in path.read_text().lower(), path.name
    run = wormfit.load(folder)
    assert "provisional" in str(run) and "provisional" in run.posterior.attrs["notes"]
    assert "provisional" in cli("prcc", folder).err
    assert all("provisional" in line for line in cli("list").out.splitlines() if "ontario" in line)


@pytest.mark.slow
def test_a_run_repeats_from_its_folder(study_folder, tmp_path):
    moved = shutil.copytree(study_folder("surrey"), tmp_path / "moved")
    assert np.array_equal(
        wormfit.run(moved).posterior["posterior"]["R0"], wormfit.load(moved).posterior["posterior"]["R0"]
    )


def test_an_interrupted_save_leaves_the_earlier_run_whole(study_folder, tmp_path, monkeypatch):
    earlier = shutil.copytree(study_folder("surrey"), tmp_path / "run")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("wormfit.report.pages.page.Page.write", interrupt)
    with pytest.raises(KeyboardInterrupt):
        wormfit.load(study_folder("italy")).save(earlier, force=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_force_replaces_a_run_and_keeps_the_users_files(study_folder, tmp_path):
    earlier = shutil.copytree(study_folder("italy"), tmp_path / "run")
    (earlier / "notes.txt").write_text("mine")
    run = wormfit.load(study_folder("surrey"))
    with pytest.raises(wormfit.InputError, match="force=True"):
        run.save(earlier)
    run.save(earlier, force=True)
    assert wormfit.load(earlier).summary == run.summary
    assert (earlier / "notes.txt").read_text() == "mine" and not (earlier / "figures" / "hosts.svg").exists()


def test_surrey_learns_r0_and_not_the_flys_rates(study_folder):
    summary = wormfit.load(study_folder("surrey")).summary
    report = (study_folder("surrey") / "report.html").read_text()
    (unknown,) = (text for text in summary["warnings"] if "stay near their priors" in text)
    assert all(name in unknown for name in ("beta_f", "k_f", "mu_f")) and unknown in report
    first_screen = report.split("</header>")[0]
    assert (
        "depends partly on the range that was assumed" in first_screen
        and "beta_f" not in first_screen.split("Warnings")[0]
    )
    assert "The data are informative about R0" in report and "0.000500 to 0.0700: lognormal" in report


def test_surreys_checks_show_that_one_combination_is_identified(study_folder):
    summary = wormfit.load(study_folder("surrey")).summary
    assert any(text.startswith("beta_c and beta_f cannot be separated") for text in summary["warnings"])
    assert summary["checks"]["informed_combinations"] == {"informed": 1, "of": 7}
    by_prior = summary["checks"]["power_scaling"]["by_prior"]
    assert max(by_prior, key=by_prior.get) == "beta_f"


def test_power_scaling_is_what_arviz_finds_in_the_saved_run(study_folder):
    pytest.importorskip("arviz_base", reason="psense needs ArviZ 1, and so Python 3.12")
    from arviz_stats import psense

    run = wormfit.load(study_folder("italy"))
    for ours, theirs in (("priors", "prior"), ("likelihood", "likelihood")):
        expected = float(psense(run.posterior, var_names=["R0"], group=theirs)["R0"].max())
        assert run.summary["checks"]["power_scaling"][ours] == pytest.approx(expected, rel=0.05)
    r0, density = (run.posterior[group]["R0"].values for group in ("posterior", "log_prior"))
    assert density == pytest.approx(stats.lognorm(2).logpdf(r0 - 1))


def test_report_redraws_a_saved_run(study_folder, tmp_path, cli):
    copy = shutil.copytree(study_folder("surrey"), tmp_path / "run")
    before = (copy / "report.html").read_text()
    shutil.rmtree(copy / "figures")
    (copy / "report.html").unlink()
    assert cli("report", "run").status == 0
    assert (copy / "report.html").read_text() == before and (copy / "figures" / "r0.svg").exists()


def test_runs_of_other_data_are_not_compared(study_folder, cli):
    outcome = cli("compare", study_folder("surrey"), study_folder("italy"))
    assert outcome.status == 2 and "same data" in outcome.err
