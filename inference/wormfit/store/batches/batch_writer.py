"""Writing a batch's folder: starting or resuming it, keeping each site as it ends, and writing its tables.

The caller holds the folder's lock throughout. `batch_folder.py` reads what is written here:

    batch.json        the revision, and digests of the inputs that the fits depend on
    inputs/           the study, the model and the tidy tables, with their own batch.json
    finished.jsonl    each site's fit
    draws/            each site's posterior draws
    own-draws/, effects.json, effects.nc    with a formula for R0: each site's draws alone, and the formula's fit
    answers/          a cache of the answers to later questions
    earlier/          a copy of the batch from before each time that its data changed
    sites.csv, areas.csv, plan.csv, scenarios.csv, changes.csv, report.html, figures/
"""

import json
from itertools import product
from pathlib import Path

import pandas as pd

from wormfit.assembly.inputs import REVISION, Inputs
from wormfit.errors import bad, option
from wormfit.findings import about_maps
from wormfit.findings.finding import tell, texts
from wormfit.report.handover.writing import write_report
from wormfit.report.pages.page import Page
from wormfit.serialise import csv_text, json_text
from wormfit.spec.files import FORMAT
from wormfit.store import stored_inputs
from wormfit.store.batches import batch_upgrades, earlier, journal
from wormfit.store.batches.batch_folder import InputsRecord
from wormfit.store.batches.digests import digests_of_fits
from wormfit.store.batches.site_draws import DRAWS, OWN_DRAWS, SiteDraws, draws_path
from wormfit.store.batches.site_fit import SiteFit
from wormfit.store.folders import BATCH, PAGES, SITES_ARE_KEPT
from wormfit.store.originals import originals_of
from wormfit.store.staging import explain_write_errors, writing_file
from wormfit.store.versions import versions

_RESULTS = rf"{PAGES}|(sites|areas|plan|scenarios|changes)\.csv"  # matches the files that follow from the fits


def start_or_resume(folder: Path, inputs: Inputs, force: bool, may_reweight: bool) -> set[str]:
    """Start a batch, or take up one of the same model and settings. Return the sites whose fits still hold.

    Unless `force` is given, the inputs must have been through `batch_upgrades.as_begun`.

    Raises:
        InputError: If the folder holds a batch of another model or other settings, and `force` is not given.
    """
    digests = digests_of_fits(inputs, may_reweight)
    if force or not BATCH.is_one(folder):
        record = {"format": FORMAT, "revision": REVISION, "inputs": digests}
        record |= {"model": inputs.study.model.name, "seed": inputs.seed, "versions": versions()}
        with BATCH.writing(folder, force) as staging:
            (staging / "batch.json").write_text(json_text(record), encoding="utf-8")
        return set()
    _resume(folder, inputs, digests)
    return set(journal.read_entries(folder))


def _resume(folder: Path, inputs: Inputs, digests: dict[str, str]) -> None:
    """Check that a batch was begun with the same model and settings, and bring its records up to date."""
    record = json.loads((folder / "batch.json").read_text(encoding="utf-8"))
    revision = stored_inputs.recorded_revision(folder / "batch.json")
    if revision < REVISION:
        changed = batch_upgrades.changed_inputs(inputs, digests, folder, record["inputs"], revision)
    else:
        changed = [part for part, value in digests.items() if record["inputs"].get(part) != value]
    has_new_data = changed == ["survey"] and stored_inputs.batch_has_inputs(folder)
    if changed and not has_new_data:
        fault = f"this batch was begun with other inputs: its {' and '.join(changed)} differ, which changes the fits."
        remedy = f"Give the same inputs to resume it, name a new folder, or start again with {option('force', True)}."
        raise bad(str(folder), fault, remedy)
    if revision == REVISION and not has_new_data:
        return
    entries, touched = journal.read_entries(folder), {}
    if has_new_data:
        touched = earlier.touched_sites(stored_inputs.of_batch(folder), stored_inputs.as_if_stored(inputs))
        touched |= {site: earlier.UNREADABLE_SITE for x in inputs.surveys for site in x.spoilt if site in touched}
        record["update"] = earlier.record_update(folder, record.get("update"), touched)
        sites = {row.site for row in inputs.rows}
        tell(about_maps.batch_updated(len(touched.keys() & sites), len(sites), record["update"]["earlier"]))
    kept = {site: entry for site, entry in entries.items() if site not in touched}
    if revision < REVISION:
        kept = {entry["site"]: entry for entry in batch_upgrades.upgrade_entries(inputs, kept, revision)}
        record |= {"revision": REVISION, "first_revision": batch_upgrades.first_revision(folder / "batch.json")}
    # The new inputs go in with the shortened journal, so that an interruption never leaves the two at odds.
    outdated = rf"{_RESULTS}|effects\.(json|nc)|inputs/[^/]*" if has_new_data else ""
    with BATCH.updating(folder, outdated, SITES_ARE_KEPT) as staging:
        journal.append_entries(staging, kept.values())
        (staging / "batch.json").write_text(json_text(record | {"inputs": digests}), encoding="utf-8")
        if has_new_data:
            _stage_inputs(staging, inputs, keep_originals=False)
    with explain_write_errors(folder, SITES_ARE_KEPT):
        for site, subfolder, suffix in product(touched, (DRAWS, OWN_DRAWS), (".nc", ".npz")):
            draws_path(folder, site, subfolder).with_suffix(suffix).unlink(missing_ok=True)


def write_inputs(folder: Path, inputs: Inputs, keep_originals: bool) -> None:
    """Store the inputs, so that later questions need only the folder. Earlier copies of the originals are left."""
    with BATCH.updating(folder, "inputs/.*" if keep_originals else "inputs/[^/]*", SITES_ARE_KEPT) as staging:
        _stage_inputs(staging, inputs, keep_originals)


def _stage_inputs(staging: Path, inputs: Inputs, keep_originals: bool) -> None:
    record = InputsRecord(
        spoilt={site: fault for survey in inputs.surveys for site, fault in survey.spoilt.items()},
        places={site: place for survey in inputs.surveys for site, place in survey.places.items()},
        notes=[*inputs.reading, *texts(inputs.findings)],
    )
    originals = originals_of(inputs) if keep_originals else originals_of(inputs).without_contents()
    stored_inputs.write(inputs, inputs.rows, originals, staging / "inputs" / "batch.json", record)


def keep_site(folder: Path, fit: SiteFit, draws: SiteDraws | None, subfolder: str = DRAWS) -> None:
    """Record a site as finished. Its draws are written first, so that no finished site lacks them."""
    if draws is not None:
        keep_draws(folder, fit.site, draws, subfolder)
    with explain_write_errors(folder, SITES_ARE_KEPT):
        journal.append_entries(folder, [fit.to_entry()])


def keep_draws(folder: Path, site: str, draws: SiteDraws, subfolder: str = DRAWS) -> None:
    """Write one site's draws, in place of any that it had."""
    path = draws_path(folder, site, subfolder)
    with writing_file(path, force=True, reassurance=SITES_ARE_KEPT) as staged:
        staged.write_bytes(draws.content)
        path.with_suffix(".npz").unlink(missing_ok=True)  # an earlier release's draws of this site


def write_results(folder: Path, page: Page) -> None:
    """Write the report, and each of its sheets as NAME.csv. An earlier table is removed if no new one replaces it."""
    with BATCH.updating(folder, _RESULTS, SITES_ARE_KEPT) as staging:
        for name, table in page.sheets.items():
            (staging / f"{name}.csv").write_text(csv_text(table), encoding="utf-8")
        write_report(page, staging)


def write_changes(folder: Path, changes: pd.DataFrame) -> None:
    """Write changes.csv beside the results that it describes."""
    with BATCH.updating(folder, "", SITES_ARE_KEPT) as staging:
        (staging / "changes.csv").write_text(csv_text(changes), encoding="utf-8")
