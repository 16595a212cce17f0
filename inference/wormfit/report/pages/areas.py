"""The section on areas in the report of a run or a batch: its maps and its table."""

from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any

from wormfit.geography.areas import Areas
from wormfit.interventions.plans.choice import SURE
from wormfit.report.figures.canvas import Picture, stamp
from wormfit.report.pages.explorer import Explorer
from wormfit.report.pages.page import Block
from wormfit.wording import capitalise_first, chance, figure, listed, percent, plural

Row = Mapping[str, Any]  # an area's row of a map, or of a plan, as JSON


def draw_maps(areas: Areas, rows: Sequence[Row], plan: Sequence[Row] = ()) -> dict[str, Picture]:
    """Return those of the maps "prevalence", "chance" and "scenario" that there are boundaries and results for."""
    if not areas.shapes:
        return {}
    from wormfit.report.figures import map_figures  # needs the extra `maps`

    maps = {}
    if any(row["prevalence_median"] is not None for row in rows):
        maps["prevalence"] = map_figures.draw_level_map(areas.shapes, rows)
    if any(row["probability_below_goal"] is not None for row in rows):
        maps["chance"] = map_figures.draw_chance_map(areas.shapes, rows)
    if any(area["scenario"] for area in plan):
        maps["scenario"] = map_figures.draw_scenario_map(areas.shapes, rows, plan)
    return maps


def _level(row: Row, key: str) -> str:
    return percent(row[key]) if row["is_share"] else figure(row[key])


def describe_areas_at_goal(rows: Sequence[Row]) -> str:
    """Say how many areas are below the goal already, and which is highest, or return "" if none has a goal."""
    judged = [row for row in rows if row["probability_below_goal"] is not None]
    if not judged:
        return ""
    below = sum(row["probability_below_goal"] >= SURE for row in judged)
    worst = max(judged, key=itemgetter("prevalence_median"))
    measure, goal, areas = worst["measure"], _level(worst, "goal"), plural(len(judged), "area")
    if below:
        opening = f"We are at least {SURE:.0%} sure that {measure} is below {goal} in {below:,} of the {areas}."
    elif all(row["probability_below_goal"] < 0.5 for row in judged):
        opening = f"{capitalise_first(measure)} is probably still above {goal} in every area."
    else:
        opening = f"We cannot yet be {SURE:.0%} sure that {measure} is below {goal} in any area."
    return f"{opening} It is highest in {worst['area']}, at about {_level(worst, 'prevalence_median')}."


def describe_unsurveyed(rows: Sequence[Row]) -> str:
    """Name the areas whose figures are predicted without any survey of their own, or return "" if there are none."""
    if not (names := [row["area"] for row in rows if row["measure"] and not row["sites"]]):
        return ""
    has, its = ("has", "its") if len(names) == 1 else ("have", "their")
    return f"{listed(names, 5)} {has} no survey, so {its} figures are predicted from the surveys in other areas."


def area_blocks(areas: Areas, rows: Sequence[Row], plan: Sequence[Row] = (), doubt: str = "") -> Iterator[Block]:
    """Yield what an area's figures mean, the maps, and a table of the areas from the highest prevalence down."""
    answered = sorted((row for row in rows if row["measure"]), key=lambda row: -row["prevalence_median"])
    if not answered:
        return
    first = answered[0]
    sentences = [
        "" if areas.are_sites else f"Each area's {first['measure']} is the mean over all its villages.",
        describe_unsurveyed(rows),
        "The column “From its own surveys” shows how much an area's own surveys reduce the uncertainty about it, "
        "compared with predicting it from the other areas alone.",
    ]
    yield " ".join(filter(None, sentences))
    yield from (stamp(picture, doubt) for picture in draw_maps(areas, rows, plan).values())
    cells, keys = [], []
    for row in answered:
        below, own_share = row["probability_below_goal"], row["share_from_own_surveys"]
        interval = f"{_level(row, 'prevalence_low')} to {_level(row, 'prevalence_high')}"
        numbers = [
            _level(row, "prevalence_median"),
            interval,
            "" if below is None else chance(below),
            "under 10%" if row["sites"] and own_share < 0.1 else f"{own_share:.0%}",
        ]
        cells.append([row["area"], f"{row['sites']:,}", *numbers, "" if row["sites"] else "no survey"])
        keys.append([None, row["sites"], row["prevalence_median"], row["prevalence_low"], below, own_share, None])
    for row in (row for row in rows if not row["measure"]):
        cells.append([row["area"], f"{row['sites']:,}", "", "", "", "", row["doubts"]])
        keys.append([None, row["sites"], None, None, None, None, None])
    goal = "the goal" if first["goal"] is None else _level(first, "goal")
    level = capitalise_first(first["measure"])
    headings = ["Area", "Sites", level, "95% interval", f"Chance of being below {goal}", "From its own surveys", "Note"]
    yield Explorer(headings, cells, keys, noun="area")
