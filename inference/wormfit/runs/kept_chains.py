"""The sampler's raw chains, kept in a run's folder from the moment that sampling ends until the draws are saved.

R0 and the check of the solver come between the two, and can take long. A fit repeats exactly for one seed, so a run
that is stopped there goes through the same steps again, and finds each of its chains here in place of sampling it.
"""

import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wormfit.bayes.sampling.search import Chains
from wormfit.errors import InputError
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.store.batches.digests import digest
from wormfit.store.staging import HIDDEN_PREFIX, writing_file

_PREFIX = f"{HIDDEN_PREFIX}chains-"


@dataclass
class KeptChains:
    """The chains in one folder. `inputs` is a digest of everything that the posterior depends on."""

    folder: Path
    inputs: str
    has_resumed: bool = False

    def recall_or_sample(self, name: str, sample: Callable[[], Chains]) -> Chains:
        """Return the chains that were kept under this name, or else sample and keep them."""
        path = self.folder / f"{_PREFIX}{digest([self.inputs, name])[:20]}.npz"
        if chains := _read(path):
            if not self.has_resumed:
                self.has_resumed = True
                tell(about_runs.run_resumed())
            return chains
        chains = sample()
        # If the disk is full, saving the draws says so, and puts them elsewhere.
        with suppress(InputError), writing_file(path, force=True) as staged:
            np.savez(staged, allow_pickle=False, points=chains.points, **chains.statistics)
        return chains

    def discard(self) -> None:
        """Remove the chains of this and of any earlier run in the folder."""
        with suppress(OSError):
            for path in self.folder.glob(f"{_PREFIX}*.npz"):
                path.unlink()


def _read(path: Path) -> Chains | None:
    """Return the chains in a file, or None if it is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return Chains(arrays["points"], {name: arrays[name] for name in arrays if name != "points"})
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
