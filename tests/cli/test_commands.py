"""What every command promises: exit statuses, no stray writes, a quick start, and any user's model."""

import subprocess
import sys

import pytest

from examples import SIS

VALID_SURVEY = "population,examined,positive\ncattle,50,5\n"


@pytest.mark.parametrize(
    ("survey", "flags", "words"),
    [
        ("population,examined\ncattle,50\n", [], ["row 1", "`positive`", "--column"]),
        (VALID_SURVEY + "cattle,5,50\n", [], ["row 3", "50", "5", "swapped"]),
        (VALID_SURVEY + "goats,5,1\n", [], ["row 3", "'goats'", "cattle"]),
        (VALID_SURVEY, ["--set", "omgea=1"], ["--set", "Did you mean 'omega'"]),
        (VALID_SURVEY, ["--set", "omega"], ["NAME=VALUE"]),
        (VALID_SURVEY, ["--set", "omega=fast"], ["expected a number"]),
        (VALID_SURVEY, ["--draws", "0"], ["draws", "whole number"]),
        (VALID_SURVEY, ["--seed", "-1"], ["seed"]),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, write, tmp_path, survey, flags, words):
    outcome = cli("fit", "thelaziasis", write("s.csv", survey), "--out", "new/run", "--json", *flags)
    assert (outcome.status, outcome.out) == (2, "")
    assert all(word in outcome.err for word in words), outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["s.csv"]


@pytest.mark.parametrize("out", ["mine", "mine/file.txt", "mine/file.txt/run", "."])
def test_force_never_replaces_something_that_is_not_a_run(cli, write, tmp_path, out):
    (tmp_path / "mine").mkdir()
    users_file = write("mine/file.txt", "kept")
    assert cli("run", "surrey", "--out", out, "--force").status == 2
    assert users_file.read_text() == "kept"


@pytest.fixture
def unseen_study(write):
    """Write a model that is not bundled, with a survey and a study."""
    write("mange.toml", SIS)
    write("flock.csv", "examined,positive\n120,60\n")
    write("study.toml", 'model = "mange.toml"\nsurveys = ["flock.csv"]\ncaveats = ["Made up."]\n')


@pytest.mark.slow
@pytest.mark.usefixtures("unseen_study")
class TestAnUnseenModel:
    def test_r0_uses_a_value_set_as_a_formula(self, cli):
        assert cli("r0", "mange.toml", "--set", "gamma=1/10", "--json").json["by_host"] == pytest.approx({"sheep": 6})

    def test_simulate_reaches_the_endemic_state(self, cli):
        assert cli("simulate", "mange.toml", "--until", 100, "--json").json["I"][-1] == pytest.approx(2000 / 3)

    def test_simulate_prints_csv(self, cli):
        assert cli("simulate", "mange.toml", "--until", 1, "--every", 1).out.startswith("t,S,I\n0.0,990.0,10.0\n")

    def test_check_reads_its_survey(self, cli):
        assert cli("check", "flock.csv", "--json").json == [{"site": "all", "examined": 120, "positive": 60}]

    def test_prcc_ranks_its_parameters(self, cli):
        correlations = {row["parameter"]: row["prcc"] for row in cli("prcc", "mange.toml", "--json").json}
        assert correlations["lambda"] > 0.9
        assert correlations["gamma"] < -0.9

    def test_run_writes_a_folder_that_prcc_can_analyse(self, cli):
        outcome = cli("run", "study.toml", "--out", "run", "--verbose")
        assert outcome.status == 0
        assert "Made up." in outcome.out
        assert "report.html" in outcome.out
        assert {row["design"] for row in cli("prcc", "run", "--design", "joint", "--json").json} == {"joint"}


def test_new_does_not_write_over_anything(cli):
    assert cli("new", "mine").status == 0
    assert cli("new", "mine").status == 2


def test_a_folder_does_not_hide_a_bundled_name(cli, tmp_path):
    (tmp_path / "surrey").mkdir()
    assert cli("check", "surrey", "--json").json[0]["end"] == "1976-12-31"


def run_python(code):
    """Run code in a new process, and return what it printed."""
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


def test_help_imports_nothing_heavy():
    code = """
import sys
from wormfit.cli.commands import COMMANDS
from wormfit.cli.main import execute

assert "pydantic" not in sys.modules  # some versions of Typer import it themselves, once they run
for arguments in [[], *([name] for name in COMMANDS)]:
    assert execute([*arguments, "--help"]) == 0
print({"jax", "pymc", "numpy", "pandas", "matplotlib"} & set(sys.modules))
"""
    assert run_python(code).splitlines()[-1] == "set()"


def test_the_users_floats_stay_32_bit():
    assert run_python("import wormfit, jax; wormfit.r0('thelaziasis'); print(jax.numpy.ones(1).dtype)") == "float32"
