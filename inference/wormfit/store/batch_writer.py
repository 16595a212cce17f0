"""Writing a batch's folder: starting or resuming it, keeping each site as it ends, and writing its tables.

The caller holds the folder's lock throughout. `batch_folder.py` reads what is written here:

    batch.json        the revision, and digests of the inputs that the fits depend on
    inputs/           the study, the model and the tidy tables, with their own batch.json
    finished.jsonl    each site's fit
    draws/            each site's posterior draws
    answers/          a cache of the answers to later questions
    sites.csv, plan.csv, scenarios.csv, report.html, figures/
"""

import json
from pathlib import Path

import pandas as pd

from wormfit.assembly.inputs import REVISION, Inputs
from wormfit.errors import bad, option
from wormfit.findings.finding import texts
from wormfit.report.pages.page import Page
from wormfit.serialise import csv_text, json_text
from wormfit.spec.files import FORMAT
from wormfit.store import batch_upgrades, journal, stored_inputs
from wormfit.store.batch_folder import InputsRecord
from wormfit.store.digests import digests_of_fits
from wormfit.store.folders import BATCH, PAGES, SITES_ARE_KEPT
from wormfit.store.originals import originals_of
from wormfit.store.site_draws import SiteDraws, draws_path
from wormfit.store.site_fit import SiteFit
from wormfit.store.staging import explain_write_errors, writing_file
from wormfit.store.versions import versions


def start_or_resume(folder: Path, inputs: Inputs, force: bool, may_reweight: bool) -> set[str]:
    """Start a batch, or take up one whose fits these inputs would repeat. Return the sites that are finished.

    Unless `force` is given, the inputs must have been through `batch_upgrades.as_begun`.

    Raises:
        InputError: If the folder holds a batch of other inputs, and `force` is not given.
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
    """Check that a batch was begun with the same inputs, and bring its records up to today's revision."""
    record = json.loads((folder / "batch.json").read_text(encoding="utf-8"))
    revision = stored_inputs.recorded_revision(folder / "batch.json")
    if revision < REVISION:
        changed = batch_upgrades.changed_inputs(inputs, digests, folder, record["inputs"], revision)
    else:
        changed = [part for part, value in digests.items() if record["inputs"].get(part) != value]
    if changed:
        fault = f"this batch was begun with other inputs: its {' and '.join(changed)} differ, which changes the fits."
        remedy = f"Give the same inputs to resume it, name a new folder, or start again with {option('force', True)}."
        raise bad(str(folder), fault, remedy)
    if revision < REVISION:
        entries = batch_upgrades.upgrade_entries(inputs, journal.read_entries(folder), revision)
        record |= {"revision": REVISION, "first_revision": revision, "inputs": digests}
        with BATCH.updating(folder, "", SITES_ARE_KEPT) as staging:
            journal.append_entries(staging, entries)
            (staging / "batch.json").write_text(json_text(record), encoding="utf-8")


def write_inputs(folder: Path, inputs: Inputs, keep_originals: bool) -> None:
    """Store the inputs, so that later questions need only the folder. Earlier copies of the originals are left."""
    record = InputsRecord(
        spoilt={site: fault for survey in inputs.surveys for site, fault in survey.spoilt.items()},
        places={site: place for survey in inputs.surveys for site, place in survey.places.items()},
        notes=[*inputs.reading, *texts(inputs.findings)],
    )
    originals = originals_of(inputs) if keep_originals else originals_of(inputs).without_contents()
    with BATCH.updating(folder, "inputs/.*" if keep_originals else "inputs/[^/]*", SITES_ARE_KEPT) as staging:
        stored_inputs.write(inputs, inputs.rows, originals, staging / "inputs" / "batch.json", record)


def keep_site(folder: Path, fit: SiteFit, draws: SiteDraws | None) -> None:
    """Record a site as finished. Its draws are written first, so that no finished site lacks them."""
    if draws is not None:
        path = draws_path(folder, fit.site)
        with writing_file(path, force=True, reassurance=SITES_ARE_KEPT) as staged:
            staged.write_bytes(draws.content)
            path.with_suffix(".npz").unlink(missing_ok=True)  # an earlier release's draws of this site
    with explain_write_errors(folder, SITES_ARE_KEPT):
        journal.append_entries(folder, [fit.to_entry()])


def write_results(
    folder: Path,
    page: Page,
    sites: pd.DataFrame,
    plan: pd.DataFrame | None = None,
    scenarios: pd.DataFrame | None = None,
) -> None:
    """Write the report and the tables. An earlier table is removed if there is no new one to replace it."""
    tables = {"sites.csv": sites, "plan.csv": plan, "scenarios.csv": scenarios}
    with BATCH.updating(folder, rf"{PAGES}|(sites|plan|scenarios)\.csv", SITES_ARE_KEPT) as staging:
        for name, table in tables.items():
            if table is not None:
                (staging / name).write_text(csv_text(table), encoding="utf-8")
        page.write(staging)
