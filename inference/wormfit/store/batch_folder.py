"""A batch's folder, opened for reading: its inputs, each site's fit and draws, and the answers that it has kept.

`batch_writer.py` writes the folder, and lists its files.
"""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TypedDict

import wormfit
from wormfit.assembly.inputs import Inputs
from wormfit.errors import bad, option
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.observations.row import Row, by_site
from wormfit.store import batch_upgrades, journal, stored_inputs
from wormfit.store.digests import digest
from wormfit.store.kept_answers import KeptAnswers
from wormfit.store.manifest import sha256
from wormfit.store.site_draws import SiteDraws, find_draws
from wormfit.store.site_fit import SiteFit
from wormfit.store.versions import versions

_UNFINISHED = "The batch was stopped before this site. Give its command again."


class InputsRecord(TypedDict):
    """inputs/batch.json: what is known of a batch's inputs that the tidy survey cannot hold."""

    spoilt: dict[str, str]  # the fault of each site that has a row which could not be read
    places: dict[str, tuple[float, float]]  # each site's latitude and longitude
    notes: list[str]  # how the tables were read


@dataclass(frozen=True)
class StoredBatch:
    """An open batch. The caller must hold the folder's lock, `BATCH.locked`, for as long as it is used."""

    folder: Path
    inputs: Inputs

    @staticmethod
    def open(folder: Path) -> "StoredBatch":
        """Open a batch's folder, and warn of any sites that were fitted by rules that have since changed."""
        if not stored_inputs.batch_has_inputs(folder):
            fault = "an earlier release made this batch, and kept neither its inputs nor its draws."
            raise bad(str(folder), fault, f"Give its `wormfit batch` command again, with {option('force', True)}.")
        inputs = stored_inputs.of_batch(folder)
        if outdated := batch_upgrades.sites_with_simultaneous_rounds(inputs, inputs.revision):
            tell(about_runs.sites_outdated(outdated))
        return StoredBatch(folder, inputs)

    @cached_property
    def sites(self) -> dict[str, list[Row]]:
        """The rows of each site whose rows could all be read."""
        return by_site(self.inputs.rows)

    @cached_property
    def fits(self) -> dict[str, SiteFit]:
        """Every site's fit. A site that is unfinished, or has a faulty row, has an `error` that says so."""
        finished = {site: SiteFit.from_entry(entry) for site, entry in journal.read_entries(self.folder).items()}
        fits = {site: finished.get(site) or SiteFit(site, error=_UNFINISHED) for site in self.sites}
        return fits | {site: SiteFit(site, error=fault) for site, fault in self.record["spoilt"].items()}

    @cached_property
    def record(self) -> InputsRecord:
        """The faulty sites, the sites' coordinates, and the notes on how the tables were read."""
        record: InputsRecord = json.loads((self.folder / "inputs" / "batch.json").read_text(encoding="utf-8"))
        return record

    def draws_file(self, site: str) -> SiteDraws | None:
        """Return a site's stored draws, or None if it was not fitted or its release kept none."""
        path = find_draws(self.folder, site)
        return None if path is None else SiteDraws(path)

    def kept_answers(self, key: object) -> KeptAnswers:
        """Return the cache of answers to one question, to be used in a `with` block.

        `key` is a JSON value that says all that the question asks. The cache adds whatever else an answer depends on:
        the batch's inputs, wormfit's code and libraries, and the site's draws.
        """
        inputs = [sha256(self.folder / "inputs" / name) for name in stored_inputs.INPUT_FILES]
        return KeptAnswers(self.folder, digest([key, inputs, _code_digest()]), self._digest_of_draws)

    def _digest_of_draws(self, site: str) -> str | None:
        draws = self.draws_file(site)
        return None if draws is None else draws.digest


@cache
def _code_digest() -> str:
    """Return a digest of wormfit's source and its libraries' versions, so that no answer outlives a correction."""
    sources = sorted(Path(wormfit.__file__).parent.rglob("*.py"))
    return digest([[sha256(path.resolve()) for path in sources], versions()])
