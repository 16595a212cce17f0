"""Maps of areas, with their boundaries, names, a scale and a legend. Areas with no survey are hatched."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from itertools import cycle, pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from wormfit.geography import polygons
from wormfit.geography.areas import Shape
from wormfit.geography.sphere import KM_PER_DEGREE
from wormfit.interventions.plans.choice import SURE
from wormfit.interventions.scenarios.results import NOTHING
from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled
from wormfit.wording import figure, plural

Row = Mapping[str, Any]  # an area's row of a map, as JSON

_WIDTH = 7.0  # inches; a map needs more room than a chart, for its names
_TALLEST = 8.0
_RESOLUTION = 1200
_NAME_SIZE = 6.0  # points
_NO_RESULT = "#e4e4e4", "no result"
_HATCH = "////"
_SHARE_EDGES = (0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8)
_MOST_CLASSES = 7
_CHANCE_EDGES = (0.1, 0.5, SURE)
_CHANCE_COLOURS = ("#b35806", "#fdb863", "#b2abd2", "#542788")
_SCENARIO_COLOURS = (
    "#f7f7f7",
    canvas.SKY,
    canvas.GREEN,
    canvas.ORANGE,
    canvas.PURPLE,
    canvas.BLUE,
    canvas.RED,
    "#F0E442",
)


def _level_in_words(value: float, is_share: bool) -> str:
    return f"{100 * value:.3g}%" if is_share else figure(value)


def _classes(
    values: Mapping[str, float], edges: Sequence[float], colours: Sequence[str], is_share: bool
) -> tuple[dict[str, str], list[tuple[str, str]]]:
    """Return each area's colour, and the legend's entries, for classes that meet at these edges."""
    words = [_level_in_words(edge, is_share) for edge in edges]
    labels = [f"below {words[0]}", *(f"{low} to {high}" for low, high in pairwise(words)), f"{words[-1]} or more"]
    by_area = {area: colours[bisect(edges, value)] for area, value in values.items()}
    return by_area, list(zip(colours, labels, strict=True))


def _level_edges(values: Sequence[float], goal: float | None, is_share: bool) -> list[float]:
    """Return round edges that span the values, with the goal among them."""
    low, high = min(values), max(values)
    usual = _SHARE_EDGES if is_share else [float(f"{x:.2g}") for x in np.quantile(values, np.linspace(0, 1, 7)[1:-1])]
    inside = [edge for edge in usual if low < edge <= high]
    while len(inside) > _MOST_CLASSES - 2:  # join the two neighbouring classes that hold the fewest areas
        counts = np.bincount(np.searchsorted(inside, values, "right"), minlength=len(inside) + 1)
        del inside[int((counts[1:] + counts[:-1]).argmin())]
    return sorted({*inside, *([goal] if goal else [])}) or [float(f"{high:.2g}")]


def _when(rows: Sequence[Row]) -> str:
    return next((f" at {row['as_of']}" for row in rows if row["as_of"]), "")


def draw_level_map(shapes: Mapping[str, Shape], rows: Sequence[Row]) -> Picture:
    """Map each area's median prevalence, or whichever measure the outlook watches. Some area must have one."""
    answered = [row for row in rows if row["prevalence_median"] is not None]
    values, first = {row["area"]: row["prevalence_median"] for row in answered}, answered[0]
    edges = _level_edges(list(values.values()), first["goal"], first["is_share"])
    colours = [to_hex(colour) for colour in colormaps["YlOrRd"](np.linspace(0.03, 0.9, len(edges) + 1))]
    title = f"Estimated {first['measure']}{_when(rows)}"
    caption = f"{title}: the posterior median of each area's mean over its villages."
    return _draw_map(
        "map-prevalence", shapes, rows, *_classes(values, edges, colours, first["is_share"]), title, caption
    )


def draw_chance_map(shapes: Mapping[str, Shape], rows: Sequence[Row]) -> Picture:
    """Map each area's chance of being below the goal. Some area must have one."""
    answered = [row for row in rows if row["probability_below_goal"] is not None]
    values, first = {row["area"]: row["probability_below_goal"] for row in answered}, answered[0]
    title = f"Chance that {first['measure']} is below {_level_in_words(first['goal'], first['is_share'])}{_when(rows)}"
    caption = f"{title}, as a mean over each area's villages."
    return _draw_map("map-goal", shapes, rows, *_classes(values, _CHANCE_EDGES, _CHANCE_COLOURS, True), title, caption)


def draw_scenario_map(shapes: Mapping[str, Shape], rows: Sequence[Row], plan: Sequence[Row]) -> Picture:
    """Map the scenario that a plan gives each area."""
    chosen = {site["site"]: site["scenario"] for site in plan if site["scenario"]}
    names = sorted(set(chosen.values()) - {NOTHING})
    colours = {NOTHING: _SCENARIO_COLOURS[0], **dict(zip(names, cycle(_SCENARIO_COLOURS[1:])))}
    key = [(colour, canvas.wrap_label(name, 28)) for name, colour in colours.items() if name in chosen.values()]
    short = {site["site"] for site in plan if site["can_reach_goal"] is False}
    caption = "The best scenario for each area."
    if short:
        caption += f" A red outline marks the {plural(len(short), 'area')} where none is likely to reach the goal."
    by_area = {area: colours[name] for area, name in chosen.items()}
    return _draw_map("map-plan", shapes, rows, by_area, key, "Advised scenario", caption, short)


@styled()
def _draw_map(
    name: str,
    shapes: Mapping[str, Shape],
    rows: Sequence[Row],
    colours: Mapping[str, str],
    key: Sequence[tuple[str, str]],
    title: str,
    caption: str,
    outlined: frozenset[str] | set[str] = frozenset(),
) -> Picture:
    """Draw an equirectangular map, on which distances are true at the middle latitude."""
    shapes = polygons.across_date_line(shapes)
    rings = dict(zip(shapes, polygons.outlines(list(shapes.values()), _RESOLUTION), strict=True))
    corners = np.vstack([ring for area in rings.values() for ring in area])
    (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
    shrink = max(np.cos(np.radians((south + north) / 2)), 0.1)
    height = float(np.clip(_WIDTH * (north - south) / (shrink * (east - west)), 2.0, _TALLEST))
    picture_figure, (axis,) = canvas.new_figure(height + 1.2)
    picture_figure.set_figwidth(_WIDTH)
    unsurveyed = {row["area"] for row in rows if not row["sites"]}
    for area, area_rings in rings.items():
        path = Path.make_compound_path(*(Path(ring, closed=True) for ring in area_rings))
        fill, hatch = colours.get(area, _NO_RESULT[0]), _HATCH if area in unsurveyed else None
        axis.add_artist(PathPatch(path, facecolor=fill, edgecolor="#555555", linewidth=0.4, hatch=hatch))
        if area in outlined:
            axis.add_artist(PathPatch(path, fill=False, edgecolor="#c00000", linewidth=1.3, zorder=2))
    margin = 0.02 * max(north - south, shrink * (east - west))
    axis.set(xlim=(west - margin / shrink, east + margin / shrink), ylim=(south - 4 * margin, north + margin))
    axis.set(aspect=1 / shrink, title=canvas.wrap_label(title, 80))
    axis.set_axis_off()
    points_per_degree = 72 * 0.95 * min(_WIDTH / (shrink * np.ptp(axis.get_xlim())), height / np.ptp(axis.get_ylim()))
    _add_scale(axis, west, south - 2.5 * margin, east - west, shrink)
    unnamed = _add_names(axis, shapes, points_per_degree * np.array([shrink, 1.0]))
    entries = [*key, *([_NO_RESULT] if rings.keys() - colours.keys() else [])]
    handles = [Patch(facecolor=colour, edgecolor="#555555") for colour, _ in entries]
    labels = [label for _, label in entries]
    if unsurveyed:
        handles.append(Patch(facecolor="white", edgecolor="#555555", hatch=_HATCH))
        labels.append("no survey")
    if outlined:
        handles.append(Patch(facecolor="white", edgecolor="#c00000", linewidth=1.3))
        labels.append("goal out of reach")
    picture_figure.legend(handles, labels, loc="outside lower center", ncols=min(4, len(handles)))
    caption += " Hatched areas have no survey of their own." if unsurveyed else ""
    caption += f" There is no room for the names of {plural(unnamed, 'area')}." if unnamed else ""
    return Picture(name, picture_figure, f"A map of {plural(len(shapes), 'area')}. {title}.", caption)


def _add_scale(axis: Axes, x: float, y: float, width: float, shrink: float) -> None:
    """Draw a bar of a round length, which is up to a quarter of the map's `width` in degrees."""
    longest = width * shrink * KM_PER_DEGREE / 4
    power = 10 ** np.floor(np.log10(longest))
    length = max(step * power for step in (1, 2, 5) if step * power <= longest)
    end = x + length / (shrink * KM_PER_DEGREE)
    axis.plot([x, end], [y, y], color="black", linewidth=2, solid_capstyle="butt")
    axis.annotate(f"{length:,g} km", (end, y), (4, 0), textcoords="offset points", va="center", fontsize=8)


def _add_names(axis: Axes, shapes: Mapping[str, Shape], points_per_degree: np.ndarray) -> int:
    """Name the areas from the largest down, except where a name would cover another. Return how many are left out."""
    size = _NAME_SIZE if len(shapes) > 30 else 9.0
    font, halo = FontProperties(size=size), [patheffects.withStroke(linewidth=1.8, foreground="white")]
    taken = np.empty((0, 2, 2))  # the centre of each name, and half its width and height, in points
    for area in sorted(shapes, key=lambda name: -shapes[name].area):
        lines, place = canvas.wrap_label(area, 14).splitlines(), polygons.inner_point(shapes[area])[0, ::-1]
        width = max((text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines), default=0)
        box = np.array([place * points_per_degree, [width / 2 + 1, 0.6 * size * len(lines)]])
        if not (np.abs(taken[:, 0] - box[0]) < taken[:, 1] + box[1]).all(axis=1).any():
            taken = np.vstack([taken, box[None]])
            label = axis.text(*place, "\n".join(lines), fontsize=size, ha="center", va="center", zorder=3)
            label.set(path_effects=halo, in_layout=False)
    return len(shapes) - len(taken)
