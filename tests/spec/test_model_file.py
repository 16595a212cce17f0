"""Loading a model file: its faults, `extends` and `set`."""

import pytest

import wormfit
from examples import SIS


@pytest.mark.parametrize("name", wormfit.available()["models"])
def test_every_bundled_value_has_its_meaning_unit_and_source(name):
    for key, parameter in wormfit.load_model(name).parameters.items():
        assert parameter.meaning and parameter.unit and parameter.source, key


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("gamma * I", "gama * I", ["flows[2].rate", "'gama'", "Did you mean 'gamma'"]),
        ("gamma * I", "0 * typo + gamma * I", ["'typo'"]),
        ("gamma * I", "__import__('os')", ["flows[2].rate", "holds only"]),
        ("gamma * I", "gamma * I * sin(t)", ["no period"]),
        ('N = "S + I"', 'N = "M"\nM = "N + 1"', ["cycle", "N", "M"]),
        ('N = "S + I"', 'N = "S + I"\nS = "1"', ["already the name"]),
        ('to = "S"', 'to = "R"', ["flows[2].to", "unknown compartment"]),
        ("infected =", "infectd =", ["populations.sheep.infectd", "Did you mean 'infected'"]),
        ("[fit]", "[measures.m]\n[fit]", ["measures.m", "nothing to measure"]),
        ("[fit]", '[measures.m]\nshare = "I / N"\namount = "I"\n[fit]', ["share and amount"]),
        ("[fit]", '[measures.m]\nflows = ["infecton"]\n[fit]', ["measures.m.flows", "Did you mean 'infection'"]),
        ("[fit]", '[measures.m]\namount = "I"\nnoise = 0\n[fit]', ["measures.m.noise", "standard deviation"]),
        ("[fit]", '[measures.m]\nshare = "I / N"\nnoise = 1\n[fit]', ["only a measure with `amount`"]),
        ("[fit]", '[measures.S]\namount = "I"\n[fit]', ["measures.S", "Rename"]),
        ('"week"', '"hour"', ["time_unit", "'hour'", "'day'"]),
        ('scale = "lambda"', 'scale = "beta"', ["unknown parameter 'beta'"]),
        ("S = 990", "S = -1", ["initial.S", "0 or more"]),
        ("S = 990", 'S = "I"', ["initial.S", "change with time"]),
        ("value = 0.6", "value = true", ["parameters.lambda.value", "a number"]),
        ("value = 0.6", "value = nan", ["finite"]),
        ("value = 0.6", "value = 1/2", ["not valid TOML", "line"]),
        ("format = 1", "format = 2", ["upgrade"]),
        ("format = 1", 'extends = "nothing"', ["extends", "no model file"]),
        ("[fit]", "[stages]\nI = 2.5\n[fit]", ["stages.I", "whole number"]),
        ("[fit]", "[stages]\nI = 3\n[fit]", ["progress = true"]),
        ("[fit]", "[stages]\nI = 1e9\n[fit]", ["1,000"]),
    ],
)
def test_a_fault_is_named_with_its_place(write, old, new, words):
    with pytest.raises(wormfit.InputError) as caught:
        wormfit.load_model(write("mine.toml", SIS.replace(old, new)))
    assert all(word in str(caught.value) for word in ["mine.toml", *words]), caught.value


def test_derived_names_that_double_in_size_reach_a_limit(write):
    doubling = "\n".join(f'x{n + 1} = "x{n} * x{n}"' for n in range(60))
    with pytest.raises(wormfit.InputError, match="limit"):
        wormfit.load_model(write("m.toml", SIS.replace("[derived]", f'[derived]\nx0 = "S"\n{doubling}')))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-8"])
def test_windows_line_endings_and_a_byte_order_mark_change_nothing(write, encoding):
    plain, saved = write("a.toml", SIS), write("b.toml", SIS.replace("\n", "\r\n").encode(encoding))
    assert wormfit.load_model(saved).document == wormfit.load_model(plain).document


def test_extends_overrides_by_name_and_appends_flows(write):
    write("parent.toml", SIS)
    child = 'extends = "parent.toml"\n[parameters]\ngamma = 0.1\n[[flows]]\nfrom = "I"\nto = "S"\nrate = "0.05 * I"'
    assert wormfit.r0(write("child.toml", child))["R0"] == pytest.approx(0.6 / 0.15)


def test_files_that_extend_each_other_are_refused(write):
    write("a.toml", 'extends = "b.toml"')
    with pytest.raises(wormfit.InputError, match="circle"):
        wormfit.load_model(write("b.toml", 'extends = "a.toml"'))


def test_set_fixes_a_parameter_and_drops_its_prior():
    parameter = wormfit.load_model("thelaziasis", {"omega": "1/120"}).parameters["omega"]
    assert (parameter.value, parameter.prior) == (1 / 120, None)


def test_an_error_in_set_names_the_keyword_and_not_the_flag():
    with pytest.raises(wormfit.InputError, match=r"^`set=`: unknown parameter 'omgea'"):
        wormfit.load_model("thelaziasis", {"omgea": 1})
