"""A backtest's folder: starting or resuming it, keeping each origin as it ends, and writing the results.

The caller holds the folder's lock, `BACKTEST.locked`, throughout. Every file is in the manifest:

    origins/inputs.json    digests of the inputs that the forecasts depend on
    origins/N.json         the scored forecasts of the origin with this number, counting from 0
    backtest.json, quantiles.csv, model-output/, report.html, figures/
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict

from wormfit.assembly.inputs import REVISION, Inputs
from wormfit.errors import bad, option
from wormfit.report.pages.page import Page
from wormfit.serialise import json_text
from wormfit.spec.files import FORMAT, PathLike
from wormfit.store.backtests import hubverse
from wormfit.store.batches.digests import digest, digests_of_fits
from wormfit.store.folders import PAGES, Folder, holds_json, probe_json
from wormfit.store.manifest import Manifest
from wormfit.store.versions import versions
from wormfit.types import Backtest, ForecastRow
from wormfit.wording import listed

_RECORD = "origins/inputs.json"
_RESULTS = rf"{PAGES}|backtest\.json|quantiles\.csv|model-output/.*"
_ORIGINS_ARE_KEPT = "The finished origins are kept: run the command again to resume."

BACKTEST = Folder(
    "backtest",
    lambda folder: holds_json(folder / _RECORD, "inputs"),
    frozenset({"origins", "backtest.json", "quantiles.csv", "model-output", "report.html", "figures"}),
)


class OriginFit(TypedDict):
    """The outcome of one origin: its status as `BacktestOrigin` has it, why it is unsound, and its scored rows."""

    status: str
    problems: list[str]
    rows: list[ForecastRow]


class BacktestFolder:
    """The folder of a backtest of some inputs. `schedule` has its origins, their windows and the baselines' cycle."""

    def __init__(self, destination: PathLike, inputs: Inputs, schedule: Mapping[str, object]) -> None:
        self._destination, self._path = destination, Path(destination).expanduser()
        self._digests = digests_of_fits(inputs, may_reweight=False)
        self._digests |= {"origins or cycle": digest(schedule), "rules for reading": digest(REVISION)}

    def kept_origins(self, force: bool) -> dict[int, OriginFit]:
        """Return the finished origins by number, or none with `force`. Raise if they came from other inputs."""
        BACKTEST.require_unedited(self._destination)
        if force or not BACKTEST.is_one(self._path):
            return {}
        recorded = probe_json(self._path / _RECORD, "inputs")
        recorded = recorded if isinstance(recorded, dict) else {}
        if changed := [part for part, value in self._digests.items() if recorded.get(part) != value]:
            fault = f"this backtest was begun with other inputs: its {listed(changed)} changed."
            remedy = (
                f"Give the same inputs to resume it, name a new folder, or start again with {option('force', True)}."
            )
            raise bad(str(self._destination), fault, remedy)
        listing = Manifest.read(self._path, BACKTEST.entries)
        return {
            int(path.stem): json.loads(path.read_text(encoding="utf-8"))
            for path in (self._path / "origins").glob("*.json")
            if path.stem.isdecimal() and listing.removable([f"origins/{path.name}"])  # wormfit's own, and unchanged
        }

    def start(self) -> None:
        """Record the inputs, and remove all that an earlier backtest wrote."""
        record = {"format": FORMAT, "inputs": self._digests, "versions": versions()}
        with BACKTEST.writing(self._destination, force=True) as staging:
            _write(staging / _RECORD, json_text(record))

    def keep_origin(self, number: int, fit: OriginFit) -> None:
        """Record an origin as finished."""
        with BACKTEST.updating(self._destination, "", _ORIGINS_ARE_KEPT) as staging:
            _write(staging / "origins" / f"{number}.json", json_text(fit))

    def write_results(self, result: Backtest, page: Page) -> None:
        """Write the JSON, the quantiles and the report, in place of any earlier ones."""
        with BACKTEST.updating(self._destination, _RESULTS, _ORIGINS_ARE_KEPT) as staging:
            for name, text in {"backtest.json": json_text(result), **hubverse.file_texts(result["rows"])}.items():
                _write(staging / name, text)
            page.write(staging)


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
