"""The targets for speed, as whole processes beside a released commit. It needs the project's git history.

    python benchmarks/targets.py [NAME ...]

Each process prints a row as it ends, and each target then prints its ratios. A process that several targets need, such
as the release's `run kirare`, is timed once in a call.
"""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from comparison import report_rate, time_peer
from measure import ROOT, WORMFIT, Process, row, timed
from seir_model import model as seir_model

RELEASE = "1195f1e"
TODAY = "this checkout"
SHEEP = Path(__file__).parent / "sheep.toml"
VALIDATION = ROOT.parent / "shared" / "data" / "validation"  # public data that are not ours to ship
GHANA, ETHIOPIA, LOA_LOA = (VALIDATION / name for name in ("espen-ghana.csv", "espen-ethiopia.csv", "loaloa.csv"))
SPATIAL_EFFECT = "--effect R0~gp(latitude,longitude)+(1|site)"
GHANA_STUDY = """
model = "river-blindness"
surveys = [{ file = "survey.csv", columns = { site = "IU_NAME" }, assume = { totals = "keep" } }]
history = { file = "rounds.csv", assume = { timing = "before", no-rounds = "untreated" } }
outlook = { until = 2030, goal = 0.01 }
scenarios.yearly.rounds = [{ every = 1 }]
scenarios.twice_yearly.rounds = [{ every = 0.5 }]
"""
_NAMED_BLOCK = re.compile(r"`([\w.]+)`:\n\n```\w+\n(.*?)```", re.DOTALL)  # a file's name and content, in a recipe
_LONGEST_AT_5000_STATES = 900  # seconds


class Bench:
    """Times commands of the release and of this checkout, each in a folder that is also its cache."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._cold_runs: dict[tuple[str, str], tuple[Process, Path]] = {}
        self.trees = {RELEASE: self.new_folder(), TODAY: ROOT}
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", self.trees[RELEASE]], input=archive, check=True)
        sources = [tree / "inference" for tree in self.trees.values()]
        subprocess.run([sys.executable, "-m", "compileall", "-q", *sources], check=True)  # as installing would

    def new_folder(self) -> Path:
        """Return an empty folder, in which the first command starts cold."""
        return Path(tempfile.mkdtemp(dir=self._scratch))

    def time(self, version: str, folder: Path, arguments: str, limit: float | None = None) -> Process:
        """Run one wormfit command in a folder, and print its times."""
        command = ["env", f"PYTHONPATH={self.trees[version] / 'inference'}", *WORMFIT, *arguments.split()]
        process = timed(command, folder, limit)
        times = f"{process.processor_seconds:.1f} processor s, {process.seconds:.1f} wall s, {process.gigabytes:.2f} GB"
        row(f"`{arguments}`, {version}", f"{times}, exit status {process.status}")
        if process.status:
            print(process.errors[-1000:], file=sys.stderr, flush=True)
        return process

    def cold_run(self, version: str, study: str) -> tuple[Process, Path]:
        """Return the cold run of a bundled study, and the folder that has its cache."""
        if (version, study) not in self._cold_runs:
            folder = self.new_folder()
            self._cold_runs[version, study] = self.time(version, folder, f"run {study} --out run"), folder
        return self._cold_runs[version, study]


def print_ratios(label: str, process: Process, reference: Process, most: float) -> None:
    """Print a process's times as multiples of another's, beside the most that the target allows."""
    processor, wall = process.processor_seconds / reference.processor_seconds, process.seconds / reference.seconds
    doubt = f"; exit statuses {process.status} and {reference.status}" if process.status or reference.status else ""
    row(f"**{label}**", f"{processor:.2f} of the processor time, {wall:.2f} of the wall time; target {most:g}{doubt}")


def cold_study(study: str, bench: Bench) -> None:
    """Run a bundled study with empty caches."""
    (ours, _), (released, _) = (bench.cold_run(version, study) for version in (TODAY, RELEASE))
    print_ratios(f"`run {study}`, cold", ours, released, 0.6)


def chad_with_a_walk(bench: Bench) -> None:
    """Run the two studies of Chad with empty caches."""
    (varying, _), (constant, _) = (bench.cold_run(TODAY, study) for study in ("chad-over-time", "chad"))
    print_ratios("`run chad-over-time`, against `run chad`", varying, constant, 2)


def other_counts(bench: Bench) -> None:
    """Run Kirare with a tenth fewer positives, with the cache that its first run left."""
    _, folder = bench.cold_run(TODAY, "kirare")
    survey = pd.read_csv(ROOT / "data" / "kirare.csv")
    survey.assign(positive=(0.9 * survey["positive"]).round().astype(int)).to_csv(folder / "other.csv", index=False)
    study = (ROOT / "workflows" / "kirare.toml").read_text()
    (folder / "other.toml").write_text(_replace_once(study, '["kirare"]', '["other.csv"]'))
    again = bench.time(TODAY, folder, "run other.toml --out again")
    print_ratios("`run kirare` again, with other counts", again, bench.cold_run(RELEASE, "kirare")[0], 0.45)


def edited_model(bench: Bench) -> None:
    """Compare the sheep model's scenarios, edit one of its values, and compare them again."""
    edited = _replace_once(SHEEP.read_text(), "worm_death = 8", "worm_death = 7")
    ours, theirs = bench.new_folder(), bench.new_folder()
    (ours / "sheep.toml").write_text(SHEEP.read_text())
    bench.time(TODAY, ours, "scenarios sheep.toml")
    processes = []
    for version, folder in ((TODAY, ours), (RELEASE, theirs)):
        (folder / "sheep.toml").write_text(edited)
        processes.append(bench.time(version, folder, "scenarios sheep.toml"))
    print_ratios("`scenarios` after one value is edited", *processes, 0.25)


def _replace_once(text: str, old: str, new: str) -> str:
    assert text.count(old) == 1, old
    return text.replace(old, new)


def plan_recipe(bench: Bench) -> None:
    """Run the batch of the plan recipe, as each version's manual has it, and with that version's defaults."""
    processes = []
    for version in (TODAY, RELEASE):
        folder, recipe = bench.new_folder(), bench.trees[version] / "docs" / "recipes" / "plan.md"
        for name, content in _NAMED_BLOCK.findall(recipe.read_text()):
            (folder / name).write_text(content)
        processes.append(bench.time(version, folder, "batch study.toml --out districts"))
    print_ratios("The plan recipe's `batch`", *processes, 0.33)


def many_states(bench: Bench) -> None:
    """Find R0 and the equilibria of an SEIR model with 5,000 states, and of the same with 8. Each starts cold."""
    for command in ("r0", "equilibrium"):
        processes = []
        for ages, places in ((2, 1), (50, 25)):
            folder, name = bench.new_folder(), f"seir-{4 * ages * places}.toml"
            (folder / name).write_text(tomli_w.dumps(seir_model(ages, places, waning=0.005)))
            processes.append(bench.time(TODAY, folder, f"{command} {name}", _LONGEST_AT_5000_STATES))
        small, large = processes
        print_ratios(f"`{command}` at 5,000 states, against 8", large, small, 5)
        row(f"**`{command}` at 5,000 states, memory**", f"{large.gigabytes:.2f} GB; target 1.5")


def write_ghana_study(folder: Path) -> None:
    """Write a study of Ghana's ten most surveyed districts.

    The download has no history, so one is assumed: a round each year from 1990 to 2012, at a coverage of 52%, and of
    65% from 1997. This measures speed, and says nothing about those districts.
    """
    download = pd.read_csv(GHANA, dtype=str, keep_default_na=False)
    surveys = download[download["IU_NAME"] != ""].groupby("IU_NAME").size()
    districts = surveys.sort_values(ascending=False, kind="stable").index[:10]
    download[download["IU_NAME"].isin(districts)].to_csv(folder / "survey.csv", index=False)
    rounds = [(site, year, 0.52 if year < 1997 else 0.65) for site in districts for year in range(1990, 2013)]
    pd.DataFrame(rounds, columns=["site", "year", "coverage"]).to_csv(folder / "rounds.csv", index=False)
    (folder / "study.toml").write_text(GHANA_STUDY)


def ghana(bench: Bench) -> None:
    """Take ten real districts from their surveys to a plan, with the bundled model of river blindness."""
    if not GHANA.exists():
        row("**Ten districts of Ghana**", f"skipped: {GHANA.name} is not beside this checkout")
        return
    write_ghana_study(folder := bench.new_folder())
    batch = bench.time(TODAY, folder, "batch study.toml --out districts")
    plan = folder / "districts" / "plan.csv"
    row("Districts with a best scenario", str(pd.read_csv(plan)["best"].count() if plan.exists() else 0))
    print_ratios("Ten districts of Ghana, against `run kirare`", batch, bench.cold_run(RELEASE, "kirare")[0], 10)


def loa_loa(bench: Bench) -> None:
    """Fit a spatial effect to 197 villages, with wormfit and then directly with PyMC."""
    if not LOA_LOA.exists():
        row("**Loa loa**", f"skipped: {LOA_LOA.name} is not beside this checkout")
        return
    folder = bench.new_folder()
    fit = bench.time(TODAY, folder, f"fit {ROOT}/tests/cases/maps/sis.toml {LOA_LOA} {SPATIAL_EFFECT} --out run --json")
    print_ratios("Loa loa, against `run italy`", fit, bench.cold_run(RELEASE, "italy")[0], 4)
    ours = report_rate("Loa loa: wormfit", fit, json.loads(fit.output)["diagnostics"], None)
    time_peer("Loa loa: PyMC", [ROOT / "benchmarks" / "peers" / "loaloa_pymc.py", LOA_LOA], ours)


def write_ethiopia_files(folder: Path) -> None:
    """Write Ethiopia's mapping surveys, and squares of half a degree over them, since we have no boundaries.

    Nodules and skin snips are not told apart. This measures speed, and says nothing about Ethiopia.
    """
    download = pd.read_csv(ETHIOPIA).query("Method_0 == 'Mapping'").rename(columns={"SN": "site"})
    download[["site", "Latitude", "Longitude", "Examined", "Positive"]].to_csv(folder / "survey.csv", index=False)
    features = []
    for south, west in np.unique(np.floor(2 * download[["Latitude", "Longitude"]]) / 2, axis=0).tolist():
        ring = [[west + east, south + north] for east, north in ((0, 0), (0.5, 0), (0.5, 0.5), (0, 0.5), (0, 0))]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"name": f"{south}N {west}E"}, "geometry": geometry})
    (folder / "squares.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def ethiopia(bench: Bench) -> None:
    """Take a thousand villages to a map, through a batch with a spatial effect."""
    if not ETHIOPIA.exists():
        row("**Ethiopia**", f"skipped: {ETHIOPIA.name} is not beside this checkout")
        return
    write_ethiopia_files(folder := bench.new_folder())
    batch = bench.time(TODAY, folder, "batch onchocerciasis survey.csv --areas squares.geojson --out map")
    print_ratios("Ethiopia's map, against `run kirare`", batch, bench.cold_run(RELEASE, "kirare")[0], 10)
    row("**Ethiopia's map, memory**", f"{batch.gigabytes:.2f} GB; target 2")


TARGETS: dict[str, Callable[[Bench], None]] = {
    **{study: partial(cold_study, study) for study in ("italy", "kirare", "chad")},
    "walk": chad_with_a_walk,
    "counts": other_counts,
    "sheep": edited_model,
    "plan": plan_recipe,
    "states": many_states,
    "ghana": ghana,
    "loaloa": loa_loa,
    "ethiopia": ethiopia,
}


def main(names: Sequence[str] = ()) -> None:
    if unknown := set(names) - set(TARGETS):
        sys.exit(f"Unknown target {', '.join(sorted(unknown))}. Choose from: {', '.join(TARGETS)}.")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        for name in names or TARGETS:
            TARGETS[name](bench)


if __name__ == "__main__":
    main(sys.argv[1:])
