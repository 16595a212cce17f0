"""Imported models against published results: the SBML Test Suite, and five models of epidemics."""

import tarfile

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import ROOT, by_scipy
from wormfit.spec.expressions import algebra

libsbml = pytest.importorskip("libsbml")
pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
VALIDATION = ROOT.parent / "shared" / "data" / "validation"


def unpack_cases(name, tmp_path_factory):
    """Unpack an archive of validation cases and return their folders, or skip the test if it is absent."""
    if not (VALIDATION / name).exists():
        pytest.skip(f"{name} is not shipped")
    with tarfile.open(VALIDATION / name) as archive:
        folder = tmp_path_factory.mktemp("sbml")
        archive.extractall(folder, filter="data")
    return sorted(path for path in folder.iterdir() if path.is_dir())


def by_wormfit(model, times):
    """Return each compartment's path, solved by wormfit."""
    paths = wormfit.simulate(model, float(times[-1]), every=times[1] - times[0])
    return {name: np.interp(times, paths["t"], paths[name]) for name in model.compartments}


def is_right(case, solve):
    """Return whether a case of the Test Suite, once imported and solved, gives its expected results."""
    settings = dict(line.split(":") for line in (case / "settings.txt").read_text().splitlines() if ":" in line)
    expected = pd.read_csv(case / "results.csv", skipinitialspace=True).rename(columns=str.strip)
    path = wormfit.import_sbml(case / "sbml-l3v2.xml", case / "model.toml", time_unit="second", force=True)
    model, times = wormfit.load_model(path), expected.iloc[:, 0].to_numpy(float) / 86400
    known = {**model.values, **solve(model, times), "t": times}
    known |= {name: algebra.evaluate(node, known) for name, node in model.expanded.items()}
    sbml = libsbml.readSBML(str(case / "sbml-l3v2.xml"))
    known = {x.getId(): 1.0 for x in sbml.getModel().getListOfCompartments()} | known

    def value(name):
        amount = known[name if name in known and name != "t" else f"{name}_"]
        in_volume = name in settings["concentration"].replace(",", " ").split()
        return amount / value(sbml.getModel().getSpecies(name).getCompartment()) if in_volume else amount

    tolerances = float(settings["relative"]), float(settings["absolute"])
    return all(np.allclose(value(name), expected[name], *tolerances) for name in expected.columns[1:])


@pytest.mark.parametrize("solve", [by_scipy, pytest.param(by_wormfit, marks=pytest.mark.validate)])
def test_the_test_suite_is_right_or_refused(solve, tmp_path_factory):
    outcomes = {}
    for case in unpack_cases("sbml-cases.tar.gz", tmp_path_factory):
        try:
            outcomes[case.name] = is_right(case, solve)
        except wormfit.InputError as error:
            print(case.name, error)
    assert [name for name, right in outcomes.items() if not right] == []
    assert len(outcomes) >= 180
    print(len(outcomes), "are right")


def read_tsv(folder, *patterns):
    """Read the first file in a folder that matches any of the patterns, if there is one."""
    paths = [path for pattern in patterns for path in folder.glob(pattern)]
    return pd.read_csv(paths[0], sep="\t", encoding="utf-8-sig") if paths else None


@pytest.mark.slow
@pytest.mark.parametrize("index", range(5))
def test_published_models_reproduce_their_authors_values(index, tmp_path_factory):
    folder = unpack_cases("sbml-epidemics.tar.gz", tmp_path_factory)[index]
    unit = "year" if folder.name.startswith("Rahman") else "day"
    model = wormfit.load_model(wormfit.import_sbml(next(folder.glob("*.xml")), folder / "model.toml", time_unit=unit))
    fitted = read_tsv(folder, "param*").set_index("parameterId")["nominalValue"]
    if folder.name.startswith("Perelson"):  # its simulated values are not those of its table, in libRoadRunner either
        fitted[["c", "delta"]] = 1.86392495, 0.65789413
    conditions = read_tsv(folder, "*ondition*").set_index("conditionId").drop(columns="conditionName", errors="ignore")
    formulas = read_tsv(folder, "observ*").set_index("observableId")["observableFormula"]
    simulated = read_tsv(folder, "simulat*")
    if simulated is None:
        assert wormfit.simulate(model, 100)["detected_cumulative"].is_monotonic_increasing
        return
    for condition, rows in simulated.groupby("simulationConditionId"):
        values = dict(fitted) | {name: fitted.get(x, x) for name, x in conditions.loc[condition].items()}
        values = {name: float(x) for name, x in values.items() if name in model.parameters}
        every = 1.0 if (rows["time"] % 1 == 0).all() else 0.001
        paths = wormfit.simulate(model, float(rows["time"].max()), every=every, set=values)
        paths = paths.rename(columns={"seen_prevalence": "prevalence"})
        for observable, observed in rows.groupby("observableId"):
            predicted = np.interp(observed["time"], paths["t"], paths.eval(formulas[observable]))
            assert predicted == pytest.approx(observed["simulation"].to_numpy(), rel=1e-4, abs=1e-12)
