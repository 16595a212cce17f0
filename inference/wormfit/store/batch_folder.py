"""A batch's folder, opened for reading: its inputs, each site's fit and draws, and the answers that it has kept."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import wormfit
from wormfit.errors import bad
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.observations.row import Row, by_site
from wormfit.runs.inputs import Inputs
from wormfit.runs.results.summary import versions
from wormfit.store import batch_upgrades, journal, stored_inputs
from wormfit.store.kept_answers import KeptAnswers
from wormfit.store.manifest import sha256
from wormfit.store.marks import digest
from wormfit.store.site_draws import SiteDraws, find_draws
from wormfit.store.site_fit import SiteFit

_INPUT_FILES = ("study.toml", "model.toml", "survey.csv", "history.csv", "site-values.csv")
_UNFINISHED = "The batch was stopped before this site. Give its command again."


@dataclass(frozen=True)
class StoredBatch:
    """An open batch. The caller must hold the folder's lock, `BATCH.locked`, for as long as it is used."""

    folder: Path
    inputs: Inputs

    @staticmethod
    def open(folder: Path) -> "StoredBatch":
        """Open a batch's folder, and warn of any sites that were fitted by rules that have since changed."""
        if not (folder / "inputs" / "batch.json").exists():
            problem = "an earlier release made this batch, and kept neither its inputs nor its draws."
            raise bad(str(folder), problem, "Give its `wormfit batch` command again, with --force.")
        inputs = stored_inputs.of_batch(folder)
        if outdated := batch_upgrades.given_together(inputs, inputs.revision):
            tell(about_runs.sites_outdated(outdated))
        return StoredBatch(folder, inputs)

    @cached_property
    def sites(self) -> dict[str, list[Row]]:
        """The rows of each site whose rows could all be read."""
        return by_site(self.inputs.rows)

    @cached_property
    def fits(self) -> dict[str, SiteFit]:
        """Every site's fit. A site that is unfinished, or has a faulty row, has an `error` that says so."""
        finished = journal.entries(self.folder / journal.FINISHED)
        fits = {
            site: SiteFit.from_entry(finished.get(site, {"site": site, "error": _UNFINISHED})) for site in self.sites
        }  # type: ignore
        record = json.loads((self.folder / "inputs" / "batch.json").read_text(encoding="utf-8"))
        return fits | {site: SiteFit(site, error=fault) for site, fault in record["spoilt"].items()}

    def draws_file(self, site: str) -> SiteDraws | None:
        """Return a site's stored draws, or None if it was not fitted or its release kept none."""
        path = find_draws(self.folder, site)
        return None if path is None else SiteDraws(path)

    def kept_answers(self, key: object) -> KeptAnswers:
        """Return the cache of answers to one question, to be used in a `with` block.

        `key` is a JSON value that says all that the question asks. The cache adds whatever else an answer depends on:
        the batch's inputs, wormfit's code and libraries, and the site's draws.
        """
        inputs = [sha256(self.folder / "inputs" / name) for name in _INPUT_FILES]
        return KeptAnswers(self.folder, digest([key, inputs, _code_digest()]), self._digest_of_draws)

    def _digest_of_draws(self, site: str) -> str | None:
        draws = self.draws_file(site)
        return None if draws is None else draws.digest


@cache
def _code_digest() -> str:
    """Return a digest of wormfit's source and its libraries' versions, so that no answer outlives a correction."""
    sources = sorted(Path(wormfit.__file__).parent.rglob("*.py"))
    return digest([[sha256(path.resolve()) for path in sources], versions()])
