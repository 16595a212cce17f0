"""Exported models, checked against libRoadRunner and by importing them again."""

import numpy as np
import pytest

import generator
import wormfit
from examples import ROOT

pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")
pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
QUICK = ("thelaziasis-seasonal", "ascaris")
AIMED = {
    "extends": "schistosoma-mansoni",
    "attendance": {"never_treated": 0.1, "adherence": 0},
    "rounds": [
        {"first": 0.3, "every": 0.5, "count": 3, "who": {"age": "5-14"}},
        {"first": 0.8, "set": {"coverage": 0.3}},
    ],
}


def by_roadrunner(path, until, points):
    """Return the path of every species in an SBML file, as libRoadRunner simulates it."""
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.maximum_time_step = 1e-10, until / 2000
    names = runner.model.getFloatingSpeciesIds()
    return np.asarray(runner.simulate(0, until, points, names))


def assert_alike(model, path, until):
    """Check that a model and its export simulate alike, and return libRoadRunner's paths and ours.

    Each compartment is the sum of its stages, which come in order. Time 0 is skipped, since SBML shows a round at that
    time as done.
    """
    theirs, ours = by_roadrunner(path, until, 8), wormfit.simulate(model, until, every=until / 7)
    first = np.cumsum([0, *(model.stages.get(name, 1) for name in model.compartments)])[:-1]
    for name, total in zip(model.compartments, np.add.reduceat(theirs, first, axis=1).T, strict=True):
        if name in ours:
            assert total[1:] == pytest.approx(ours[name].to_numpy()[1:], rel=1e-5, abs=1e-7 * np.abs(total).max()), name
    return theirs, ours


@pytest.mark.parametrize(
    "name",
    [
        x.stem if x.stem in QUICK else pytest.param(x.stem, marks=pytest.mark.slow)
        for x in sorted(ROOT.glob("models/*.toml"))
    ],
)
def test_a_bundled_model_simulates_the_same(name, tmp_path):
    model = wormfit.load_model(name)
    assert_alike(model, wormfit.export_sbml(name, tmp_path / "m.xml"), 2.01 * model.year)


@pytest.mark.slow
def test_a_model_with_aimed_rounds_attendance_and_pairing_simulates_the_same(tmp_path):
    model = wormfit.load_model(AIMED)
    runner = roadrunner.RoadRunner(str(wormfit.export_sbml(model, tmp_path / "m.xml")))
    assert "quadrature" in (tmp_path / "m.xml").read_text()
    worms = model.document["populations"]["people"]["compartments"][0]
    assert runner.simulate(0, 3, 2, [worms])[-1, 0] == pytest.approx(wormfit.simulate(model, 3)[worms].iloc[-1], 1e-4)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_a_generated_model_comes_back_the_same(seed, tmp_path):
    generated = generator.make(seed)
    generator.treat_in_rounds(generated, seed)
    model, path = wormfit.load_model(generated.document), tmp_path / "m.xml"
    _, ours = assert_alike(model, wormfit.export_sbml(model, path), 701.0)
    back = wormfit.simulate(wormfit.import_sbml(path, tmp_path / "m.toml"), 701.0, every=701 / 7)
    for name in model.compartments:
        assert back[name].to_numpy() == pytest.approx(ours[name].to_numpy(), rel=1e-5, abs=1e-7 * ours[name].max())


RUN = ROOT / "tests/runs/format-1/run-with-history"


@pytest.fixture(scope="module")
def scale_draws():
    """Return the stored run's first site, the name of its scale parameter, and that parameter's draws there."""
    run = wormfit.load(RUN)
    site, scale = next(iter(run.summary["R0"])), wormfit.load_model(RUN / "inputs" / "model.toml").scale
    return site, scale, run.posterior["posterior"][scale].sel(site=site).values.ravel()


@pytest.mark.parametrize(
    ("flags", "words", "pick"), [(["--draw", 3], "draw 3 of", lambda draws: draws[2]), ([], "median", np.median)]
)
def test_a_run_is_exported_at_one_draw_or_at_the_medians(flags, words, pick, scale_draws, tmp_path, cli):
    site, scale, draws = scale_draws
    outcome = cli("export", RUN, "--out", "m.xml", "--force", "--site", site, *flags)
    runner = roadrunner.RoadRunner(str(tmp_path / "m.xml"))
    assert words in outcome.err
    assert words in (tmp_path / "m.xml").read_text()
    assert runner[scale] == pytest.approx(pick(draws))
    assert runner.model.getNumEvents() > 0


def test_draws_are_numbered_from_1(scale_draws, cli):
    assert cli("export", RUN, "--out", "n.xml", "--site", scale_draws[0], "--draw", 0).status == 2
