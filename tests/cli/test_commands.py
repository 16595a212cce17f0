import subprocess
import sys

import pytest

from examples import SIS

GOOD = "population,examined,positive\ncattle,50,5\n"


@pytest.mark.parametrize(
    ("survey", "flags", "words"),
    [
        ("population,examined\ncattle,50\n", [], ["row 1", "`positive`", "--column"]),
        (GOOD + "cattle,5,50\n", [], ["row 3", "50", "5", "swapped"]),
        (GOOD + "goats,5,1\n", [], ["row 3", "'goats'", "cattle"]),
        (GOOD, ["--set", "omgea=1"], ["--set", "Did you mean 'omega'"]),
        (GOOD, ["--set", "omega"], ["NAME=VALUE"]),
        (GOOD, ["--set", "omega=fast"], ["expected a number"]),
        (GOOD, ["--draws", "0"], ["draws", "whole number"]),
        (GOOD, ["--seed", "-1"], ["seed"]),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, write, tmp_path, survey, flags, words):
    outcome = cli("fit", "thelaziasis", write("s.csv", survey), "--out", "new/run", "--json", *flags)
    assert (outcome.status, outcome.out) == (2, "")
    assert all(word in outcome.err for word in words), outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["s.csv"]


@pytest.mark.parametrize("out", ["mine", "mine/file.txt", "mine/file.txt/run", "."])
def test_never_over_something_that_is_not_a_run(cli, write, tmp_path, out):
    (tmp_path / "mine").mkdir()
    kept = write("mine/file.txt", "kept")
    assert cli("run", "surrey", "--out", out, "--force").status == 2
    assert kept.read_text() == "kept"


@pytest.mark.slow
def test_an_unseen_model_goes_through_every_command(cli, write):
    write("mange.toml", SIS)
    write("flock.csv", "examined,positive\n120,60\n")
    write("study.toml", 'model = "mange.toml"\nsurveys = ["flock.csv"]\ncaveats = ["Made up."]\n')
    assert cli("r0", "mange.toml", "--set", "gamma=1/10", "--json").json["by_host"] == pytest.approx({"sheep": 6})
    assert cli("simulate", "mange.toml", "--until", 100, "--json").json["I"][-1] == pytest.approx(2000 / 3)
    assert cli("simulate", "mange.toml", "--until", 1, "--every", 1).out.startswith("t,S,I\n0.0,990.0,10.0\n")
    assert cli("check", "flock.csv", "--json").json == [{"site": "all", "examined": 120, "positive": 60}]
    ranked = {row["parameter"]: row["prcc"] for row in cli("prcc", "mange.toml", "--json").json}
    assert ranked["lambda"] > 0.9 and ranked["gamma"] < -0.9
    outcome = cli("run", "study.toml", "--out", "run")
    assert outcome.status == 0 and "Made up." in outcome.out and "report.html" in outcome.out
    assert {row["design"] for row in cli("prcc", "run", "--design", "joint", "--json").json} == {"joint"}


def test_a_folder_does_not_hide_a_bundled_name(cli, tmp_path):
    (tmp_path / "surrey").mkdir()
    assert cli("check", "surrey", "--json").json[0]["end"] == "1976-12-31"


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


def test_help_imports_nothing_heavy():
    heavy = "{'jax', 'pymc', 'numpy', 'pandas', 'pydantic', 'matplotlib'}"
    assert python(f"import sys, wormfit.cli.main; print({heavy} & set(sys.modules))") == "set()"


def test_the_users_floats_stay_32_bit():
    assert python("import wormfit, jax; wormfit.r0('thelaziasis'); print(jax.numpy.ones(1).dtype)") == "float32"
