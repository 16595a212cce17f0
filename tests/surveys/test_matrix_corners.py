"""The corner cell of a matrix may say which way round it is."""

import tomllib

import pytest

import wormfit
from examples import case


def first_to_second(folder, name, stratum, file):
    """Return the value in a matrix's first row and second column, once a case's model has read it from `file`."""
    document = tomllib.loads(case(f"inputs/{folder}/model.toml").read_text())
    document["parameters"][name] = {"by": [stratum, stratum], "file": file}
    model = wormfit.load_model(document)
    first, second = next(iter(model.tables[name].dims.values()))
    return model.values[model.tables[name].nodes[first, second]]


def marsh_to_hill(write, corner, lower_left):
    """Return the rate of movement from marsh to hill in a matrix whose upper right cell is 0.1."""
    file = write("s.csv", f"{corner},marsh,hill\nmarsh,0,0.1\nhill,{lower_left},0")
    return first_to_second("long-table-direction", "trade", "herd", file)


@pytest.mark.parametrize("corner", ["Target group", "Target age group", "Age (years)", "Mean contacts per day", ""])
def test_a_usual_corner_does_not_transpose_contacts(write, corner):
    file = write("s.csv", f"{corner},0-14,15+\n0-14,8,4\n15+,2,6")
    assert first_to_second("matrix-interval-labels", "contacts", "age", file) == 4


@pytest.mark.parametrize("corner", ["Receiving herd", "buyer", "destino", "vers", "Target herd"])
def test_a_corner_that_names_the_destination_transposes_movements(write, corner):
    assert marsh_to_hill(write, corner, 0.3) == 0.3


@pytest.mark.parametrize("corner", ["seller", "Herd ID", "site", ""])
def test_a_corner_that_names_the_origin_or_nothing_does_not_transpose_movements(write, corner):
    assert marsh_to_hill(write, corner, 0.3) == 0.1


@pytest.mark.parametrize("corner", ["Empfänger", "recipient", "Target group"])
def test_another_corner_is_asked_about_only_if_it_matters(write, corner):
    assert marsh_to_hill(write, corner, 0.1) == 0.1
    with pytest.raises(wormfit.InputError, match='from = "columns"'):
        marsh_to_hill(write, corner, 0.3)
