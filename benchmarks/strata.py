"""How the work grows with the size of a stratified model, and a fit by age against other tools.

SUMMER2_PYTHON names a Python that has summer2, NumPyro and arviz-stats: summer2 needs an older JAX than ours.
"""

import json
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import tomli_w

from measure import ROOT, WORMFIT, cold, row, warm
from peers import seir_data as seir
from scaling import gradient_seconds
from seir_model import model
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs

COMMANDS = {"simulate": ["--until", "140", "--every", "7"], "r0": [], "equilibrium": []}


def study(folder: Path, ages: int, has_scale: bool = True) -> Path:
    (folder / "model.toml").write_text(tomli_w.dumps(model(ages)))
    rows = (f"{7 * week},{cases}" for week, cases in enumerate(seir.CASES, 1))
    (folder / "cases.csv").write_text("\n".join(["time,cases", *rows]))
    prior = "" if has_scale else 'priors.beta = { dist = "lognormal", mu = -3, sigma = 0.3 }'
    (folder / "study.toml").write_text(f'model = "model.toml"\nsurveys = ["cases.csv"]\n{prior}')
    return folder / "study.toml"


def commands(folder: Path) -> None:
    for command, flags in COMMANDS.items():
        least = 0.0
        for ages, places in ((2, 1), (50, 1), (125, 1), (50, 25)):
            (path := folder / "sized.toml").write_text(tomli_w.dumps(model(ages, places, 0.005)))
            done = cold([*WORMFIT, command, path, *flags], limit=900)
            least = least or done.seconds
            figures = f"{done.seconds / least:.1f} times ({done.seconds:.1f} s, {done.gigabytes:.2f} GB)"
            row(f"`{command}`, {4 * ages * places:,} compartments", f"status {done.status}" if done.status else figures)


def large() -> None:
    least = cold([*WORMFIT, "r0", "thelaziasis"]).seconds
    for path in sorted((ROOT.parent / "shared" / "cases" / "large").glob("*.toml")):
        row(f"`r0` of {path.stem}, against thelaziasis", f"{cold([*WORMFIT, 'r0', path]).seconds / least:.1f} times")


def by_hand(ages: int, steps: int) -> float:
    """Return the seconds for a hand-written gradient through as many steps of RK4, with no R0."""
    contacts, ageing, step = seir.contacts(ages), seir.ageing(ages)[None, :], 7.0 * seir.WEEKS / steps

    def log_density(point: jax.Array) -> jax.Array:
        beta, gamma, seed, shape = jnp.exp(point)

        def change(people: jax.Array) -> tuple[jax.Array, jax.Array]:
            infected = beta * people[0] * (contacts @ (people[2] / people.sum(axis=0)))
            onsets, recovered, aged = seir.INCUBATION * people[1], gamma * people[2], ageing * people
            flows = jnp.stack([-infected, infected - onsets, onsets - recovered, recovered])
            return flows - aged + jnp.roll(aged, 1, axis=1), onsets.sum()

        def advance(people: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            slopes = [change(people)]
            for share in (0.5, 0.5, 1.0):
                slopes.append(change(people + share * step * slopes[-1][0]))
            gained, onsets = jax.tree.map(lambda a, b, c, d: step * (a + 2 * b + 2 * c + d) / 6, *slopes)
            return people + gained, onsets

        start = jnp.array([seir.PEOPLE, 0.0, seed, 0.0])[:, None] * jnp.ones((1, ages)) / ages
        mean = jax.lax.scan(advance, start, length=steps)[1].reshape(seir.WEEKS, -1).sum(axis=1)
        return jax.scipy.stats.nbinom.logpmf(seir.CASES, shape, shape / (shape + mean)).sum()

    gradient, point = jax.jit(jax.value_and_grad(log_density)), np.log([0.05, 0.2, 20, 100])
    return warm(lambda: jax.block_until_ready(gradient(point)), 100)


@engine()
def gradients(folder: Path) -> None:
    for ages in (25, 125):
        problems = [inputs.of_study(study(folder, ages, has_scale), {}).problem() for has_scale in (False, True)]
        theirs = by_hand(ages, accuracy.first_plan(problems[0], np.random.default_rng(0)).steps)
        for ours, words in zip(map(gradient_seconds, problems), ("", ", and R0 within it"), strict=True):
            figures = f"{ours / theirs:.2f} times ({1000 * ours:.2f} ms, {1000 * theirs:.2f} ms)"
            row(f"A gradient at {4 * ages} compartments{words}, against JAX by hand", figures)


def fits(folder: Path) -> None:
    done = cold([*WORMFIT, "run", study(folder, 16), "--out", "run", "--json"])
    ours = json.loads(done.output)["diagnostics"]["min_ess_bulk"] / done.seconds
    row("SEIR with 16 ages: wormfit", f"{ours:.1f} effective draws a second ({done.seconds:.0f} s)")
    script = Path(__file__).parent / "peers" / "seir_numpyro.py"
    peers = {"NumPyro with Diffrax": find_spec("numpyro") and sys.executable, "summer2": os.getenv("SUMMER2_PYTHON")}
    for name, python in peers.items():
        if not python or (done := cold([python, script, name], limit=1800)).status:
            row(name, "not here, or failed")
            continue
        theirs = json.loads(done.output.splitlines()[-1])["min_ess_bulk"] / done.seconds
        row(name, f"{theirs:.1f} a second ({done.seconds:.0f} s); wormfit gives {ours / theirs:.1f} times that")


def main() -> None:
    large()
    with tempfile.TemporaryDirectory() as folder:
        for part in (commands, gradients, fits):
            part(Path(folder))
