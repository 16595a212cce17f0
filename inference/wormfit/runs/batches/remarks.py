"""What is said of a batch's sites, gathered so that a routine remark does not bury a rare one."""

import re
from collections.abc import Iterable, Mapping

from wormfit.wording import listed

_MOST = 20  # remarks that are given in full
_MOST_ALIKE = 3  # of those that differ only in their figures
_FIGURE = re.compile(r"\d+(?:[.,]\d+)*")


def gathered(by_site: Mapping[str, Iterable[str]], how_to_see: str) -> list[str]:
    """Each once, with its sites unless it holds for them all. The most widely held come first."""
    kinds: dict[str, dict[str, list[str]]] = {}
    for site, texts in by_site.items():
        for text in dict.fromkeys(x.replace(f" at {site},", ",") for x in texts):  # the site is named before it
            kinds.setdefault(_FIGURE.sub("#", text), {}).setdefault(text, []).append(site)
    remarks: list[tuple[str, list[str]]] = []
    for alike in kinds.values():
        own = {text: sites for text, sites in alike.items() if len(sites) < len(by_site)}
        is_routine = len(own) > _MOST_ALIKE and len({site for sites in own.values() for site in sites}) > _MOST_ALIKE
        for text, sites in alike.items():
            if len(sites) == len(by_site) > 1:
                remarks.append((text, sites))
            elif not is_routine:
                remarks.append((f"At {listed(sites, 5)}: {text}", sites))
        if is_routine:
            remarks.append(_as_one(own, how_to_see))
    remarks.sort(key=lambda remark: -len(remark[1]))
    said = [text for text, _ in remarks[:_MOST]]
    if others := dict.fromkeys(site for _, sites in remarks[_MOST:] for site in sites):
        said.append(f"There are more at {listed(others, 5)}. {how_to_see}")
    return said


def _as_one(alike: Mapping[str, list[str]], how_to_see: str) -> tuple[str, list[str]]:
    sites = list(dict.fromkeys(site for own in alike.values() for site in own))
    likewise = f"Likewise at {listed(sites[1:], 5)}, with their own figures."
    return f"At {sites[0]}: {next(iter(alike))} {likewise} {how_to_see}", sites
