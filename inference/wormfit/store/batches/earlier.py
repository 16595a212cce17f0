"""Repeating a batch with new data: which sites they touch, and the copy of the batch as it was before."""

import shutil
from itertools import count
from pathlib import Path
from typing import TypedDict

from wormfit.assembly.inputs import Inputs
from wormfit.store import manifest
from wormfit.store.batches.digests import digests_by_site
from wormfit.store.folders import BATCH, SITES_ARE_KEPT
from wormfit.store.staging import staging_folder
from wormfit.wording import listed

NEW_SITE, DROPPED_SITE = "the site is new", "the site is no longer in the surveys"
UNREADABLE_SITE = "the site's data now have a fault, which sites.csv describes"


class Update(TypedDict):
    """What batch.json records of the last time that a batch's data changed."""

    earlier: str  # the copy's path from the batch's folder
    reasons: dict[str, str]  # by site, for those that the new data touch


def touched_sites(earlier: Inputs, later: Inputs) -> dict[str, str]:
    """Return why each site's own fit no longer holds, for those whose fit does not."""
    before, after = digests_by_site(earlier), digests_by_site(later)
    reasons = {site: DROPPED_SITE for site in before if site not in after}
    for site, parts in after.items():
        if site not in before:
            reasons[site] = NEW_SITE
        elif changed := [part for part in parts if parts[part] != before[site][part]]:
            reasons[site] = f"its {listed(changed)} changed"
    return reasons


def record_update(folder: Path, last: Update | None, touched: dict[str, str]) -> Update:
    """Keep a copy of the batch, unless its `last` update never reached any results. Then the two count as one."""
    if last and not (folder / "sites.csv").exists():
        return Update(earlier=last["earlier"], reasons=last["reasons"] | touched)
    return Update(earlier=_keep_copy(folder), reasons=touched)


def _keep_copy(folder: Path) -> str:
    """Copy a batch into a new subfolder of `earlier`, and return that one's path from the folder.

    The copy is a batch in its own right, which can be asked questions. It is not in the folder's manifest, so wormfit
    never replaces or removes it.
    """
    name = next(f"earlier/{number}" for number in count(1) if not (folder / "earlier" / str(number)).exists())
    with staging_folder(folder, folder, SITES_ARE_KEPT) as staging:
        for file in manifest.files_in(folder, (BATCH.entries - {"answers"}) | {manifest.NAME}):
            (staging / "copy" / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / file, staging / "copy" / file)
        (folder / "earlier").mkdir(exist_ok=True)
        (staging / "copy").rename(folder / name)
    return name
