"""Hookworm by age against Kirare, and a gradient with groups of attendance against one at random."""

from measure import WORMFIT, cold, row
from scaling import gradient_seconds
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs


def main() -> None:
    ours, kirare = (cold([*WORMFIT, "run", study, "--out", "run"]).seconds for study in ("tamil-nadu", "kirare"))
    row("`run tamil-nadu`, cold, against `run kirare`", f"{ours / kirare:.2f} times ({ours:.0f} s, {kirare:.0f} s)")
    with engine():
        usual, divided = (gradient_seconds(inputs.of_study("kirare", x).problem()) for x in ({}, {"adherence": 0.3}))
    figures = f"{divided / usual:.2f} times ({1e3 * divided:.2f} ms, {1e3 * usual:.2f} ms)"
    row("Kirare's gradient with `adherence`, against rounds at random", figures)
