"""The commands about a model at its listed parameter values: `r0`, `simulate`, `equilibrium` and `reproduce`."""

import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import wormfit
from wormfit import defaults
from wormfit.cli import options, printing, syntax
from wormfit.cli.declaration import Option, argument, command
from wormfit.errors import bad, quote
from wormfit.serialise import csv_text
from wormfit.types import Equilibria, SettledState

if TYPE_CHECKING:
    import pandas as pd

_EIGENVALUES_PRINTED = 6
_R0_MEANINGS = {
    "R0": "counts the new infections of hosts that one infected host causes. Fits report this number.",
    "R0_averaged": "uses the yearly mean rates, and so ignores the seasons.",
    "R0_per_generation": "also counts each new infection of a vector as a generation, as some papers do.",
    "R0_published": "uses the definition in the paper that the model comes from. Use it only to compare with that.",
    "R0_controlled": "is the reproduction number if the model's rounds of treatment continue for ever.",
}


@command("r0", options.MODEL, options.SET, options.JSON)
def r0(json: bool, **keywords: Any) -> None:
    """Compute a model's reproduction numbers."""
    numbers = wormfit.r0(**keywords)
    if json:
        printing.as_json(numbers)
        return
    lines: dict[str, object] = {"R0": numbers["R0"]}
    for name, value in numbers.items():
        if isinstance(value, float) and (name == "R0_controlled" or not math.isclose(value, numbers["R0"])):
            lines[name] = value
    explanations = [f"{name} {_R0_MEANINGS[name]}" for name in lines if name in _R0_MEANINGS]
    by_host = numbers["by_host"] if len(numbers["by_host"]) > 1 else {}
    for part, value in (by_host | numbers.get("by_level", {})).items():
        lines[f"{part} alone"] = value
    if len(numbers["R0_by_type"]) > 1:
        for host, number in numbers["R0_by_type"].items():
            lines[f"{host} to {host}, by any path"] = "none: the others keep it going" if number is None else number
    printing.listing(lines)
    printing.line("\n".join(["", *explanations]))


@command(
    "simulate",
    argument("model", "A model; with --stochastic, a run folder too."),
    Option("until", "The last time, in the model's unit; or a date.", syntax.MOMENT, is_required=True),
    options.EVERY,
    Option("stochastic", "Follow individuals, in many random runs.", syntax.SWITCH),
    Option("runs", f"How many stochastic runs (default {defaults.STOCHASTIC_RUNS}).", syntax.INTEGER),
    options.SITE,
    options.SET,
    options.SEED,
    options.OUT_TABLE,
    options.PLOT,
    options.FORCE,
    options.JSON,
)
def simulate(
    model: str, until: float | str, stochastic: bool, json: bool, out: str | None = None, **keywords: Any
) -> None:
    """Follow a model over time, as CSV."""
    printing.check_table_file(out, keywords["force"], model)
    if stochastic:
        if isinstance(until, str):
            problem = f"got {quote(until)}, expected a length of time."
            raise bad("--until", problem, "Give a number, in the model's unit.")
        rows = wormfit.simulate_stochastic(model, float(until), **keywords)
        elimination = rows.attrs.pop("elimination")
        _print_elimination(elimination, last_time=rows["t"].max())
        summary = {**_mean_over_runs(rows).to_dict("list"), "elimination": elimination}
    elif "runs" in keywords or "site" in keywords:
        raise bad("simulate", "--runs and --site are for stochastic runs.", "Add --stochastic.")
    else:
        keywords.pop("seed", None)  # accepted, although a deterministic simulation draws nothing
        rows = wormfit.simulate(model, until, **keywords)
        summary = rows.to_dict("list")
    printing.save_table(rows, out, keywords["force"])
    if out and keywords.get("plot"):
        printing.message(f"Wrote {keywords['plot']}")
    if json:
        printing.as_json(summary)
    elif out is None:
        sys.stdout.write(csv_text(rows))


def _mean_over_runs(rows: "pd.DataFrame") -> "pd.DataFrame":
    """Average stochastic runs at each time. The first column, which numbers the runs, is dropped."""
    return rows.iloc[:, 1:].groupby("t", as_index=False).mean()


def _print_elimination(elimination: Mapping[str, float | None], last_time: float) -> None:
    median = "" if elimination["median"] is None else f", in half of them by t = {elimination['median']:.4g}"
    share = f"{elimination['probability']:.1%} (Monte Carlo error {elimination['probability_error']:.1%})"
    printing.message(f"By t = {last_time:g} infection was eliminated in {share} of the runs{median}.")


@command(
    "equilibrium",
    options.MODEL,
    Option("ranges", "Sweep a parameter. Give one or two.", syntax.RANGES, "NAME[=LOW:HIGH]", typed_as="sweep"),
    Option("points", "Points along each swept parameter.", syntax.INTEGER, default=defaults.SWEEP_POINTS),
    Option("check", "Test the R0 = 1 threshold on N parameter sets.", syntax.INTEGER, "N"),
    options.SET,
    options.SEED,
    options.OUT_TABLE,
    options.PLOT,
    options.FORCE,
    options.JSON,
)
def equilibrium(
    points: int,
    force: bool,
    json: bool,
    ranges: Mapping[str, list[str] | None] | None = None,
    check: int | None = None,
    seed: int | None = None,
    out: str | None = None,
    plot: str | None = None,
    **keywords: Any,
) -> None:
    """Find the equilibria or cycles, and their stability."""
    if (ranges and check) or (not ranges and (out or plot)):
        raise bad("equilibrium", "--out and --plot go with --sweep, and --check goes without.", "Drop one of them.")
    if ranges:
        printing.check_table_file(out, force, keywords["model"])
        rows = wormfit.sweep(ranges=ranges, points=points, plot=plot, force=force, **keywords)
        printing.save_table(rows, out, force)
        printing.show(rows, json)
        return
    equilibria = wormfit.equilibrium(check=check, seed=seed, **keywords)
    if json:
        printing.as_json(equilibria)
    else:
        _print_equilibria(equilibria)


def _print_equilibria(equilibria: Equilibria) -> None:
    has_r0 = "no_R0" not in equilibria
    printing.listing({"R0": equilibria["R0"] if has_r0 else f"none. {equilibria['no_R0']}"})
    if equilibria["R0_to_persist"] not in (None, 1):
        printing.listing({"R0 to persist": equilibria["R0_to_persist"]})
    if has_r0:
        _print_state("Disease-free", equilibria["disease_free"], if_absent="none")
    _print_state("Endemic" if has_r0 else "Settled", equilibria["endemic"], if_absent="none, as infection dies out")
    if equilibria["breakpoint"]:
        printing.line("Breakpoint, below which infection falls away:")
        printing.listing(equilibria["breakpoint"]["state"], indent="  ")
    printing.listing(equilibria.get("check", {}))


def _print_state(title: str, state: SettledState | None, if_absent: str) -> None:
    """Print an equilibrium with its leading eigenvalues, or a cycle with its leading Floquet multipliers."""
    if state is None:
        printing.line(f"{title}: {if_absent}")
        return
    if "cycle" in state:
        noun, spectrum_name, spectrum = "cycle, at t = 0", "multipliers", state["multipliers"]
    else:
        noun, spectrum_name, spectrum = "equilibrium", "eigenvalues", state["eigenvalues"]
    printing.line(f"{title} {noun}: {'stable' if state['stable'] else 'not stable'}")
    leading = [complex(real, imaginary) if imaginary else real for real, imaginary in spectrum[:_EIGENVALUES_PRINTED]]
    in_words = ", ".join(f"{value:.4g}" for value in leading)
    printing.listing(state["state"], indent="  ")
    printing.line(f"  Leading {spectrum_name}: {in_words}")


@command(
    "reproduce",
    argument("paper", "A bundled paper's name, or a paper file."),
    options.OUT_FOLDER,
    options.FORCE,
    options.SEED,
    options.JSON,
)
def reproduce(json: bool, **keywords: Any) -> None:
    """Repeat a published paper's analyses, and check its claims."""
    reproduction = wormfit.reproduce(**keywords)
    if json:
        printing.as_json(reproduction)
        return
    for claim in reproduction["claims"]:
        verdict = "Holds" if claim["holds"] else "DOES NOT HOLD"
        printing.line(f"{verdict}: {claim['claim']} (published: {claim['expected']}; computed: {claim['shown']})")
    printing.line(f"Report: {Path(keywords['out']) / 'report.html'}")
