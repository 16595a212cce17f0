"""Generated stratified models against the same models written out level by level."""

import warnings

import numpy as np
import pytest
import tomli_w

import wormfit
from examples import in_processes
from stratified import Written
from wormfit.errors import UntrustedWarning


def judge(seed, folder):
    made, path = Written(seed), folder / f"{seed}.toml"
    path.write_text(tomli_w.dumps(made.document))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", UntrustedWarning)
        last, r0 = wormfit.simulate(path, 3.0, every=1).iloc[-1], wormfit.r0(path)["R0"]
        endemic = wormfit.equilibrium(path)["endemic"]
    expected = made.at(3.0)
    assert dict(last[list(expected)]) == pytest.approx(expected, rel=1e-6, abs=1e-7), (seed, made.traits)
    assert r0 == pytest.approx(made.r0(), rel=1e-5), (seed, made.traits)
    heavy = np.array(
        [x * (20 if key in made.infected and "worms" in made.traits else 1) for key, x in made.start.items()]
    )
    settled = made.labelled(made.solved(heavy, 0, 300 if made.swing else 2e6))  # slow where R0 is near 1
    if endemic is None:
        assert "worms" not in made.traits or settled["L"] < 0.01, (seed, made.traits)
        assert "worms" in made.traits or r0 <= 1, (seed, made.traits)
    elif not made.swing or r0 > 1.2:
        found = {name: endemic["state"][name] for name in settled}
        assert found == pytest.approx(settled, rel=2e-3 if made.swing else 1e-5, abs=1e-6), (seed, made.traits)


@pytest.mark.parametrize("seed", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_a_few_models(seed, tmp_path):
    judge(seed, tmp_path)


@pytest.mark.validate
def test_a_hundred_models(tmp_path):
    jobs = in_processes(judge, range(100), tmp_path)
    assert not {seed: repr(job.exception())[:400] for seed, job in enumerate(jobs) if job.exception()}
