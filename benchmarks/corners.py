"""Seasons that are not smooth: a fit with a monthly input and a history, and thresholds under brief changes."""

import tempfile
from pathlib import Path

import numpy as np
import tomli_w

from measure import WORMFIT, cold, row

MONTHLY = {"inputs": {"season": {"values": [0.2, 0.2, 0.5, 1, 2, 2.5, 2, 1.5, 1, 0.6, 0.3, 0.2], "repeat": True}}}
SURVEY = "date,examined,positive\n2005-03,200,120\n2010-03,200,61\n2014-03,200,30\n"
HISTORY = "date,coverage\n" + "".join(f"{year}-06-01,0.65\n" for year in range(2006, 2014))
SEASONS = {
    "a brief pulse": {"derived": {"season": "0.3 + 20 * exp(-((mod(t, 365) - 150) / 3)^2)"}},
    "a daily input": {
        "inputs": {
            "season": {"values": (1 + np.sin(np.arange(365) / 58.1) * np.cos(np.arange(365))).tolist(), "repeat": True}
        }
    },
}


def vectors(season: dict, groups: int) -> dict:
    """Return the document of a model with hosts in groups, and flies that have this season."""
    return season | {
        "time_unit": "day",
        "period": 365,
        "strata": {"herd": {"levels": [f"h{n}" for n in range(groups)]}},
        "populations": {
            "cattle": {"role": "host", "compartments": ["S", "I"], "infected": ["I"], "strata": ["herd"]},
            "flies": {"role": "vector", "compartments": ["U", "V"], "infected": ["V"]},
        },
        "flows": [
            {"from": "S", "to": "I", "rate": "beta * season * risk * S * V / 1000"},
            {"from": "I", "to": "S", "rate": "(clearing + drench) * I"},
            {"from": "U", "to": "V", "rate": f"0.05 * season * U * sum(risk * I) / {100 * groups}"},
            {"from": "V", "to": "U", "rate": "V / 20"},
        ],
        "events": {"dose": {"moves": [{"from": "I", "to": "S", "share": "0.4 * coverage"}]}},
        "parameters": {
            "beta": 0.01,
            "drench": 0,
            "coverage": 0.65,
            "clearing": {"value": 0.002, "prior": {"dist": "lognormal", "low": 0.0005, "high": 0.002}},
            "risk": {"by": "herd", "value": np.linspace(1, 2, groups).tolist()},
        },
        "initial": {"S": 90, "I": 10, "U": 1000},
        "fit": {"scale": "beta"},
    }


def write_inputs(folder: Path) -> None:
    """Write the inputs of the benchmark into a folder."""
    (folder / "monthly.toml").write_text(tomli_w.dumps(vectors(MONTHLY, 1)))
    (folder / "survey.csv").write_text(SURVEY)
    (folder / "history.csv").write_text(HISTORY)
    for name, season in SEASONS.items():
        (folder / f"{name}.toml").write_text(tomli_w.dumps(vectors(season, 3)))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name))
        fit_arguments = [folder / "monthly.toml", folder / "survey.csv", "--history", folder / "history.csv"]
        ours, kirare = (cold([*WORMFIT, *x, "--out", "run"]) for x in (["fit", *fit_arguments], ["run", "kirare"]))
        figures = f"{ours.seconds:.0f} s, {kirare.seconds:.0f} s; status {ours.status}"
        row(
            "A monthly input and a history, against `run kirare`",
            f"{ours.seconds / kirare.seconds:.1f} times ({figures})",
        )
        for season in SEASONS:
            path = folder / f"{season}.toml"
            threshold, r0 = cold([*WORMFIT, "threshold", path, "drench"]), cold([*WORMFIT, "r0", path])
            figures = f"{threshold.seconds:.0f} s, {r0.seconds:.0f} s; status {threshold.status}"
            row(f"`threshold` with {season}, against `r0`", f"{threshold.seconds / r0.seconds:.1f} times ({figures})")
