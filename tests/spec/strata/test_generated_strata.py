"""Generated stratified models against the same models written out level by level."""

import warnings

import numpy as np
import pytest
import tomli_w

import wormfit
from examples import in_processes
from stratified import StratifiedModel
from wormfit.errors import UntrustedWarning


def check_against_scipy(seed, folder):
    """Check one generated model's trajectory, R0 and endemic state against SciPy."""
    generated, path = StratifiedModel(seed), folder / f"{seed}.toml"
    path.write_text(tomli_w.dumps(generated.document))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", UntrustedWarning)
        last, r0 = wormfit.simulate(path, 3.0, every=1).iloc[-1], wormfit.r0(path)["R0"]
        endemic = wormfit.equilibrium(path)["endemic"]
    expected = generated.at(3.0)
    assert dict(last[list(expected)]) == pytest.approx(expected, rel=1e-6, abs=1e-7), (seed, generated.traits)
    assert r0 == pytest.approx(generated.r0(), rel=1e-5), (seed, generated.traits)
    heavy = np.array(
        [
            x * (20 if key in generated.infected and "worms" in generated.traits else 1)
            for key, x in generated.start.items()
        ]
    )
    settled = generated.labelled(generated.solved(heavy, 0, 300 if generated.swing else 2e6))  # slow where R0 is near 1
    if endemic is None:
        assert "worms" not in generated.traits or settled["L"] < 0.01, (seed, generated.traits)
        assert "worms" in generated.traits or r0 <= 1, (seed, generated.traits)
    elif not generated.swing or r0 > 1.2:
        state = {name: endemic["state"][name] for name in settled}
        assert state == pytest.approx(settled, rel=2e-3 if generated.swing else 1e-5, abs=1e-6), (
            seed,
            generated.traits,
        )


@pytest.mark.parametrize("seed", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_a_few_generated_models_agree_with_scipy(seed, tmp_path):
    check_against_scipy(seed, tmp_path)


@pytest.mark.validate
def test_a_hundred_generated_models_agree_with_scipy(tmp_path):
    jobs = in_processes(check_against_scipy, range(100), tmp_path)
    assert not {seed: repr(job.exception())[:400] for seed, job in enumerate(jobs) if job.exception()}
