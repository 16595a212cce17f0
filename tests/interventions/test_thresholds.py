"""Thresholds of models, against reference values and algebra."""

import pytest

import wormfit
from examples import SIS


@pytest.mark.parametrize(
    ("model", "parameter", "value"),
    [
        ("thelaziasis", "w", 0.032251854),
        ("onchocerciasis", "theta", 0.248895674),
        pytest.param("guinea-worm", "C_D", 60.727519, marks=pytest.mark.slow),
    ],
)
def test_thresholds_match_the_reference(model, parameter, value):
    threshold = wormfit.threshold(model, parameter)
    assert [threshold["value"], threshold["elimination"], *threshold["crossings"]] == pytest.approx(
        [value] * 3, rel=1e-6
    )


def test_a_share_is_searched_up_to_where_the_rates_end(write, cli):
    text = SIS.replace("[derived]", "cover = 0\nefficacy = 0.9\n[derived]")
    write("m.toml", text.replace("lambda * S", "lambda * (1 - cover * efficacy) * S"))
    assert cli("threshold", "m.toml", "cover", "--json").json["value"] == pytest.approx(2 / 3 / 0.9)
    outcome = cli("threshold", "m.toml", "cover", "--set", "efficacy=0.5", "--between", "0:1")
    assert outcome.status == 0 and "No admissible value of cover from 0 to 1" in outcome.out and "1.50" in outcome.out


def test_a_parameter_that_cannot_bring_r0_to_1_has_a_reason_and_no_value():
    threshold = wormfit.threshold("thelaziasis", "rho")
    assert threshold["value"] is None and "No admissible value" in threshold["reason"]
