"""R0 at many points against a NumPy loop, and the memory of a very large PRCC."""

import time

import numpy as np

import wormfit
from measure import WORMFIT, cold, row, warm
from wormfit.dynamics.evaluate import reproduction_numbers
from wormfit.sensitivity import designs


def by_hand(beta_c: float, beta_f: float, k_f: float, k_c: float, mu_f: float, mu_c: float, omega: float) -> float:
    """Return R0 at one point in plain NumPy."""
    new, moves = np.zeros((4, 4)), np.diag([k_f + mu_f, mu_f, k_c + mu_c, mu_c + omega])
    new[2, 1], moves[0, 3], moves[1, 0], moves[3, 2] = beta_c, -225 * beta_f, -k_f, -k_c
    return np.abs(np.linalg.eigvals(new @ np.linalg.inv(moves))).max()


def main() -> None:
    model = wormfit.load_model("thelaziasis")
    points = designs.latin_hypercube(designs.range_marginals(model), 100_000, np.random.default_rng(0))
    ours = warm(lambda: reproduction_numbers(model, points, ["R0"]), 5)
    started = time.perf_counter()
    looped = [by_hand(*point) for point in zip(*points.values(), strict=True)]
    theirs = time.perf_counter() - started
    assert np.allclose(looped, reproduction_numbers(model, points, ["R0"])["R0"])
    row("R0 at 100,000 points", f"{ours:.3f} s, against {theirs:.2f} s for a NumPy loop: {theirs / ours:.0f} times")
    process = cold([*WORMFIT, "prcc", "thelaziasis-dogs-foxes", "--samples", "1000000"])
    row(
        "PRCC on a million points", f"{process.seconds:.0f} s, {process.gigabytes:.2f} GB, exit status {process.status}"
    )
