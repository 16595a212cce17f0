"""What an editor and a type checker see of the public API."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import wormfit
from wormfit import types

FUNCTIONS = [name for name in wormfit.__all__ if name.islower()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_documents_its_arguments_result_and_an_example(name):
    function = getattr(wormfit, name)
    text = inspect.getdoc(function)
    assert all(f"{argument}: " in text for argument in inspect.signature(function).parameters)
    assert "Returns:" in text and f"wormfit.{name}(" in text.partition("Examples:")[2]
    assert f" import {name} as {name}\n" in Path(wormfit.__file__).read_text()


def assert_typed(value, shape):
    assert type(value) is dict and shape.__required_keys__ <= value.keys() <= shape.__annotations__.keys()


@pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
@pytest.mark.slow
def test_results_have_the_keys_of_their_types():
    assert_typed(wormfit.available(), types.Available)
    assert_typed(wormfit.r0("onchocerciasis"), types.ReproductionNumbers)
    equilibria = wormfit.equilibrium("onchocerciasis")
    assert_typed(equilibria, types.Equilibria)
    assert_typed(equilibria["endemic"], types.SettledState)
    assert_typed(wormfit.threshold("onchocerciasis", "theta"), types.Threshold)


@pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
def test_a_summary_has_the_keys_of_its_types(study_folder):
    summary = wormfit.load(study_folder("surrey")).summary
    assert_typed(summary, types.Summary)
    assert_typed(summary["checks"], types.StoredChecks)
    assert_typed(summary["checks"]["power_scaling"], types.StoredPowerScaling)
    assert_typed(summary["sampler"], types.StoredSampler)
    assert_typed(summary["solver"], types.StoredSolver)
    assert_typed(summary["fixed_values"], types.StoredFixedValues)
    assert_typed(summary["diagnostics"], types.Diagnostics)


@pytest.mark.slow
def test_mypy_catches_slips(write, tmp_path):
    pytest.importorskip("mypy")
    lines = [
        "import wormfit",
        'run = wormfit.fit("m.toml", "s.csv", draws=10, sheet="a")',
        'top: float = run.summary["R0"]["all"]["high"]',
        'wormfit.fit("m.toml", "s.csv", drawz=10)',
        'wormfit.r0("m.toml")["r0"]',
        "wormfit.fitt",
    ]
    command = [sys.executable, "-m", "mypy", write("use.py", "\n".join(lines))]
    output = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path).stdout.splitlines()
    assert {line.split(":")[1] for line in output if ": error:" in line} == {"4", "5", "6"}
