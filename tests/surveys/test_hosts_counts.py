"""Counts of hosts: a slip among multiplied counts, and hosts that are in several files."""

from pathlib import Path

import pytest

from examples import case
from wormfit.runs import inputs


@pytest.mark.parametrize(("name", "slip"), [("multiplier-one-typo", "250"), ("multiplier-says-none", "251")])
def test_the_multiplier_and_the_odd_row_are_named(cli, write, name, slip):
    path = case(f"inputs/{name}/eggs.csv")
    refused = cli("check", path)
    assert refused.status == 2 and f"{slip} at eggs.csv, row 22" in refused.err and "None" not in refused.err
    assert "--multiplier 24" in refused.err and "--multiplier 2:" not in refused.err
    assert cli("check", write("s.csv", path.read_text().replace(slip, "240")), "--multiplier", 24).status == 0


def test_hosts_are_paired_across_a_studys_files(write):
    write("a.csv", "year,individual,worms\n2020,Ann,3\n2020,Bo,4")
    write("b.csv", "year,individual,worms\n2021,Cy,1\n2021,Ann,2")
    study = write("study.toml", 'format = 1\nmodel = "ascaris"\nsurveys = ["a.csv", "b.csv"]')
    assert [row.individual for row in inputs.of_study(Path(study), {}).rows] == ["1", "2", "3", "1"]
