"""Elasticities, PRCC, Sobol indices and sweeps, through the public functions and the command line."""

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import SCHOOL, SIS, case
from wormfit.sensitivity.sobol import sobol

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


def test_elasticities_of_the_published_r0():
    elasticities = wormfit.elasticities("onchocerciasis", of="R0_published", set={"theta": 0.2})
    expected = {"alpha": 1, "beta_H": 0.5, "beta_V": 0.5, "epsilon": -0.12329, "rho": 0.41437, "nu": -0.42037}
    expected |= {"mu_H": -0.37072, "mu_V": -0.09615, "psi": 0}
    assert {name: elasticities[name] for name in expected} == pytest.approx(expected, abs=6e-6)


@pytest.mark.validate
def test_elasticities_of_a_seasonal_r0_match_finite_differences():
    model = wormfit.load_model("guinea-worm", {"stages": 6})
    elasticities = wormfit.elasticities(model)
    for name in ("a", "gamma_D", "mu_C", "N_F"):
        up, down = wormfit.sweep(
            model, {name: model.values[name] * np.array([0.9999, 1.0001]), "p_D": (0.5, 0.6)}, points=2
        )["R0"][[2, 0]]
        assert elasticities[name] == pytest.approx(np.log(up / down) / 2e-4, rel=1e-4)


def test_elasticities_where_births_equal_deaths(write):
    flows = [('to = "S"', "born * N"), ('from = "S"', "dead * S"), ('from = "I"', "dead * I")]
    text = SIS.replace("[derived]", "born = 0.1\ndead = 0.1\n[derived]")
    text += "".join(f'[[flows]]\n{end}\nrate = "{rate}"\n' for end, rate in flows)
    assert wormfit.elasticities(write("m.toml", text)) == pytest.approx(
        {"lambda": 1, "gamma": -2 / 3, "born": 0, "dead": -1 / 3}
    )


def test_guinea_worm_prcc_matches_epir():
    expected = {"mu_D": -0.023, "mu_F": -0.007, "mu_C": -0.642, "mu_L": -0.38, "gamma_D": 0.011, "gamma_C": 0.154}
    expected |= {"eta_F": -0.459, "eta_D": -0.056, "sigma_D": -0.116, "theta_D": 0.769, "beta_LC": 0.815}
    expected |= {"beta_CF": 0.582, "beta_FD": 0.755, "phi_D": -0.33, "dummy": 0}
    rows = wormfit.prcc("guinea-worm", output="R0_published", samples=20_000)
    assert dict(zip(rows["parameter"], rows["prcc"], strict=True)) == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_prcc_over_time_changes_sign_as_an_outbreak_passes(write, cli, tmp_path):
    path = write("m.toml", SCHOOL)
    rows = pd.DataFrame(
        cli("prcc", path, "--output", "I", "--until", 20, "--samples", 200, "--plot", "a.svg", "--json").json
    )
    beta = rows[rows["parameter"] == "beta"].set_index("time")["prcc"]
    assert beta[1] > 0.9 and beta[20] < -0.5 and "PRCC of I" in (tmp_path / "a.svg").read_text()


@pytest.mark.slow
def test_prcc_of_equilibrium_prevalence_has_the_expected_signs(write, tmp_path):
    rows = wormfit.prcc(write("s.toml", SIS), output="prevalence", samples=300, scatter=tmp_path / "b.png")
    assert rows["prcc"][0] > 0.9 and rows["prcc"][1] < -0.9 and (tmp_path / "b.png").exists()


def test_failed_samples_are_counted(write, cli):
    path = write("m.toml", SCHOOL.replace("beta * S", "sqrt(beta - 1.5) * S"))
    assert "100 of 400 samples failed" in cli("prcc", path, "--samples", 400).err


SAMPLES = "Runs\na;b;y\n" + "".join(f"{n},5;{n * 7 % 11};{'NA' if n == 3 else n * n}\n" for n in range(12))


def test_prcc_of_a_table_leaves_out_rows_without_an_output(write, cli):
    outcome = cli("prcc", write("t.csv", SAMPLES), "--output", "y", "--json")
    assert [row["prcc"] for row in outcome.json] == pytest.approx([1, 0])
    assert "1 of 12 samples have no value of y" in outcome.err


def test_prcc_of_a_table_asks_which_column_is_the_output(write, cli):
    assert "--output" in cli("prcc", write("t.csv", SAMPLES)).err


def test_prcc_of_a_table_names_a_cell_that_is_not_a_number(write, cli):
    assert "row 5, column 'a'" in cli("prcc", write("u.csv", SAMPLES.replace("2,5", "two")), "--output", "y").err


def test_sobol_indices_of_the_ishigami_function():
    def ishigami(x):
        return np.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * np.sin(x["b"]) ** 2

    rows, _ = sobol(ishigami, dict.fromkeys("abc", lambda u: np.pi * (2 * u - 1)), 4000, np.random.default_rng(0), "y")
    for kind, exact in (("first", [0.3139, 0.4424, 0]), ("total", [0.5576, 0.4424, 0.2437])):
        assert list(rows[kind]) == pytest.approx(exact, abs=0.02)
        assert (rows[f"{kind}_low"] < exact).all() and (rows[f"{kind}_high"] > exact).all()


def test_a_single_input_explains_all_the_variance(write, cli):
    (row,) = cli("sobol", write("m.toml", SCHOOL), "--vary", "beta", "--json").json
    assert (row["first"], row["total"]) == pytest.approx((1, 1), abs=0.01)


def test_a_sweep_crosses_the_bifurcation(write, cli):
    rows = cli(
        "equilibrium", write("m.toml", SIS), "--sweep", "lambda=0.1:0.4", "--points", 2, "--plot", "b.png", "--json"
    ).json
    assert [row["prevalence[sheep]"] for row in rows] == pytest.approx([0, 0.5])
    assert [(row["disease_free_stable"], row["endemic_stable"]) for row in rows] == [(True, None), (False, True)]


def test_a_sweep_of_two_parameters_draws_the_contour_of_r0_1(write, cli, tmp_path):
    write("m.toml", SIS)
    assert cli("equilibrium", "m.toml", "--sweep", "lambda", "--sweep", "gamma", "--plot", "c.svg").status == 0
    assert "R0 = 1" in (tmp_path / "c.svg").read_text()


@pytest.mark.slow
def test_the_threshold_check_passes_for_an_endemic_model(write):
    check = wormfit.equilibrium(write("a.toml", SIS), check=10)["check"]
    assert check["holds"] and check["died_out"] == check["persisted"] == 15


@pytest.mark.slow
def test_the_threshold_check_fails_for_an_outbreak_that_burns_out(write):
    outbreak = wormfit.equilibrium(write("b.toml", SCHOOL), check=10)["check"]
    assert not outbreak["holds"] and outbreak["persisted"] == 0 and outbreak["exceptions"]


def test_an_output_without_a_long_tail_has_no_warning(cli):
    assert cli("sobol", case("rounds/no-tail.toml"), "--samples", 256).err == ""


def test_an_output_with_a_long_tail_is_reported(cli, write):
    steep = case("rounds/no-tail.toml").read_text().replace("100000 + a + 2 * b", "exp(8 * a + 8 * b)")
    assert "long tail" in cli("sobol", write("m.toml", steep), "--samples", 256).err
