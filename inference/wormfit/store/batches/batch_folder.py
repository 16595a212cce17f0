"""A batch's folder, opened for reading: its inputs, each site's fit and draws, and the answers that it has kept.

`batch_writer.py` writes the folder, and lists its files.
"""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TypedDict, cast

import wormfit
from wormfit.assembly.inputs import Inputs
from wormfit.errors import bad, option
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.observations.row import Row, by_site
from wormfit.store import stored_inputs
from wormfit.store.batches import batch_upgrades, journal
from wormfit.store.batches import joined as joined_files
from wormfit.store.batches.digests import digest
from wormfit.store.batches.earlier import Update
from wormfit.store.batches.joined import JoinedRecord
from wormfit.store.batches.kept_answers import KeptAnswers
from wormfit.store.batches.site_draws import OWN_DRAWS, SiteDraws, find_draws
from wormfit.store.batches.site_fit import SiteFit
from wormfit.store.folders import probe_json
from wormfit.store.manifest import sha256
from wormfit.store.versions import versions
from wormfit.surveys.survey import records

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
        """Every site's fit, as any formula that joins the sites leaves it."""
        if not self.is_joined:
            return self.own_fits
        return {site: joined_files.with_formula(fit, self.joined) for site, fit in self.own_fits.items()}

    @cached_property
    def is_joined(self) -> bool:
        """Whether a formula for R0 joins the sites."""
        return any((self.folder / OWN_DRAWS).glob("*.nc"))

    @cached_property
    def joined(self) -> JoinedRecord | None:
        """The fit of that formula, or None if it has not been fitted to the sites as they now are."""
        record = joined_files.read_record(self.folder)
        return record if record and record["inputs"] == self.digest_of_own_fits else None

    @cached_property
    def digest_of_own_fits(self) -> str:
        """A digest of all that the formula is fitted to: the sites' data, and which of their fits converged."""
        converged = sorted(site for site, fit in self.own_fits.items() if fit.converged)
        recorded = probe_json(self.folder / "batch.json", "inputs")
        return digest([recorded, [(site, self.own_fits[site].R0_median) for site in converged]])

    @property
    def update(self) -> Update | None:
        """The last change of the batch's data, if they have changed."""
        return cast(Update | None, probe_json(self.folder / "batch.json", "update"))

    @cached_property
    def own_fits(self) -> dict[str, SiteFit]:
        """Every site's fit to its own rows. One that is unfinished, or has a faulty row, has an `error`."""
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
        the study and its model, wormfit's code and libraries, and the site's own data and draws.
        """
        study = self.inputs.study
        shared = [{name: entry for name, entry in study.document.items() if name != "villages"}, study.model.document]
        return KeptAnswers(self.folder, digest([key, shared, _code_digest()]), self._digest_of_site)

    def kept_answers_of_areas(self, key: object) -> KeptAnswers:
        """Return what `kept_answers` does, for a question about areas. An area's answer may depend on any site."""
        files = [
            *sorted((self.folder / "inputs").glob("*.*")),
            self.folder / "finished.jsonl",
            self.folder / joined_files.DRAWS,
        ]
        hashes = [sha256(path) for path in files if path.name != "batch.json"]
        return KeptAnswers(self.folder, digest(["areas", key, hashes, _code_digest()]), lambda _: "")

    def _digest_of_site(self, site: str) -> str | None:
        draws, study = self.draws_file(site), self.inputs.study
        if draws is None:
            return None
        data = [
            records(self.sites[site]),
            study.history_at(site),
            study.site_values.get(site),
            study.villages.get(site),
        ]
        return digest([draws.digest, data])


@cache
def _code_digest() -> str:
    """Return a digest of wormfit's source and its libraries' versions, so that no answer outlives a correction."""
    sources = sorted(Path(wormfit.__file__).parent.rglob("*.py"))
    return digest([[sha256(path.resolve()) for path in sources], versions()])
