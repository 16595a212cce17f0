"""Running nutpie's No-U-Turn sampler (NUTS) once, on any log density that is a Python function."""

import ctypes
import inspect
import sys
import sysconfig
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import nutpie
from jaxtyping import Float
from nutpie.compiled_pyfunc import from_pyfunc

from wormfit import progress
from wormfit.bayes.sampling.search import LogDensity
from wormfit.environment import plain_libraries
from wormfit.errors import SolveError

_ARVIZ_NAMES = {  # of nutpie's statistics
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


@dataclass(frozen=True)
class Settings:
    """The length of each chain and of its warm-up, the number of chains, and the acceptance rate to tune for."""

    draws: int
    tune: int
    chains: int
    target_accept: float


def _can_hold_state() -> bool:
    """Return whether `_Chain` may keep a thread's state, which is known to work only under CPython's global lock."""
    is_usual = sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
    return is_usual and hasattr(getattr(ctypes, "pythonapi", None), "PyGILState_Ensure") and not plain_libraries()


class _Chain:
    """Receives one chain's points, and keeps Python's state of its thread alive from the first to the last.

    nutpie calls back from threads of its own. Python would build that state and tear it down for every gradient, which
    `benchmarks/run.py workarounds` measures. A chain that is cancelled leaves a few kilobytes behind.
    """

    def __init__(self, length: int, advance: Callable[[int], None]) -> None:
        self.points_left, self.advance, self.can_hold = length, advance, _can_hold_state()
        self.held: tuple[int, int] | None = None  # the thread, and the token that releases it

    def keep(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """Return a point in the form that nutpie stores, and advance the progress bar."""
        self.points_left -= 1
        if self.can_hold and not self.held:
            self.held = threading.get_ident(), ctypes.pythonapi.PyGILState_Ensure()
        if self.points_left == 0 and self.held and self.held[0] == threading.get_ident():
            ctypes.pythonapi.PyGILState_Release(self.held[1])
        self.advance(1)
        return {"point": np.array(point)}


def sample(
    log_density: LogDensity, starts: Float[np.ndarray, "starts size"], settings: Settings, seed: int, threads: int
) -> tuple[Float[np.ndarray, "chains draws size"], dict[str, Float[np.ndarray, "chains draws"]]]:
    """Return the chains' points, and their statistics under ArviZ's names. Each chain starts at one of `starts`."""
    size = starts.shape[1]
    # The generations of nutpie that we support ask for a low-rank mass matrix in different ways.
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        low_rank: dict[str, str | bool] = {"adaptation": "low_rank"}
    else:
        low_rank = {"low_rank_modified_mass_matrix": True}

    with progress.bar("Sampling", settings.chains * (settings.tune + settings.draws)) as advance:

        def choose_start(chain_seed: int) -> np.ndarray:
            return starts[np.random.default_rng(chain_seed).integers(len(starts))].copy()

        compiled = from_pyfunc(
            size,
            lambda: log_density,
            lambda *_: _Chain(settings.tune + settings.draws, advance).keep,
            [np.dtype(float)],
            [(size,)],
            ["point"],
            make_initial_point_fn=choose_start,
        )
        sampler = nutpie.sample(
            compiled,
            **vars(settings),
            **low_rank,
            mass_matrix_eigval_cutoff=1.5,
            seed=seed + 1,  # nutpie's older generation takes 0 to mean no seed
            cores=min(threads, settings.chains),
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        try:
            trace = sampler.wait()
        except RuntimeError as error:
            raise SolveError(f"The sampler stopped: {str(error).splitlines()[0]} Narrower priors may help.") from error
        except BaseException:
            sampler.cancel()
            raise
    statistics = {ours: np.asarray(trace["sample_stats"][theirs]) for theirs, ours in _ARVIZ_NAMES.items()}
    return np.asarray(trace["posterior"]["point"]), statistics
