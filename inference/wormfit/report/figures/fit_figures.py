"""Figures of a run: its R0, and its fit to the data."""

import calendar
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from wormfit.bayes.posterior import OBSERVED, flat
from wormfit.dynamics import cautions
from wormfit.observations.kind import Kind
from wormfit.report.figures import canvas as c
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.report.series import PANELS
from wormfit.spec.times import Clock
from wormfit.wording import estimate, joined, listed

_NAMED_ROWS = 100  # past this, rows of a figure go unnamed
_MOST_PARTS = 24
_NO_THRESHOLD = "These values are of one instant, so the dotted line at 1 is no threshold."


def _height(rows: int) -> float:
    return 1.3 + (0.45 * rows if rows <= 8 else 0.15 * min(rows, _NAMED_ROWS) + 1.5)


def _name_rows(axis: Any, labels: list[str], what: str) -> None:
    c.label_rows(axis, labels if len(labels) <= _NAMED_ROWS else [""] * len(labels))
    if len(labels) > 12:
        axis.tick_params(axis="y", labelsize=7)
    if len(labels) > _NAMED_ROWS:
        axis.set(yticks=[], ylabel=f"{len(labels):,} {what}")


@styled()
def r0_density(results: Results) -> Picture:
    """For a few sites each has a curve; for more, the lowest and the highest do."""
    problem, form = results.problem, results.last_form
    sites = list(range(len(problem.sites)))
    if len(sites) > SITES_SHOWN:
        sites = list(np.argsort(np.median(results.draws[form], axis=0))[[0, -1]])
    prior, after = results.prior[form][:, sites[0]], results.draws[form][:, sites]
    low, high = np.nanquantile(np.append(prior[prior > 0], 1.0), [0.02, 0.9])
    least, most = np.nanquantile(np.append(after[after > 0], 1.0), [0.001, 0.995])
    edges = np.geomspace(0.8 * min(low, least, 1), 1.25 * max(high, most, 1), 601)
    figure, (axis,) = c.canvas(2.7)
    places = np.sqrt(edges[1:] * edges[:-1])
    axis.fill_between(
        places, _smoothed(prior, edges), color=c.GREY, alpha=0.3, linewidth=0, label="before the data (prior)"
    )
    for site, values, style in zip(
        sites, after.T if results.stage == "posterior" else (), c.line_styles(), strict=False
    ):
        label = c.short(results.place(problem.sites[site]) or "after the data (posterior)", 28)
        axis.plot(places, _smoothed(values, edges), label=f" {label}", **style)
    axis.axvline(1, color="black", linestyle=":", linewidth=1)
    if least_r0 := results.to_persist.get(problem.sites[sites[0]]):
        axis.axvline(least_r0["median"], color=c.PURPLE, linestyle="--", linewidth=1, label="needed to persist")
    axis.set(xlim=edges[[0, -1]], ylim=(0, 1.08), yticks=[], xlabel=results.form_label(form), ylabel="More likely →")
    axis.spines["left"].set_visible(False)
    c.log_scale(axis)
    c.legend_below(figure, axis, 2)
    caption = "How likely each value of R0 is. The dotted line is R0 = 1, and each curve is drawn to the same height."
    return Picture("r0-posterior", figure, "The posterior of R0 beside its prior, with a line at 1.", caption)


def _smoothed(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A density on a log scale, which stops where the values do, as at a floor of 1."""
    logs = np.log(values[values > 0])
    if not len(logs):
        return np.zeros(len(edges) - 1)
    step = np.log(edges[1] / edges[0])
    inside = (np.log(edges[1:]) >= logs.min()) & (np.log(edges[:-1]) <= logs.max())
    width = max(np.ptp(np.quantile(logs, [0.25, 0.75])) * len(logs) ** -0.2 / step, 0.5)
    counts, cover = (gaussian_filter1d(x * 1.0, width) for x in (np.histogram(logs, np.log(edges))[0], inside))
    density = np.where(inside, counts / np.maximum(cover, 1e-9), 0.0)
    return np.asarray(density / max(density.max(), 1e-300))


@styled()
def r0(results: Results) -> Picture:
    problem, many = results.problem, len(results.problem.sites) > SITES_SHOWN
    order = np.argsort(-np.median(results.draws["R0"], axis=0)) if many else range(len(problem.sites))
    shown = [(form, site) for site in order for form in results.forms[: 1 if many else None]]
    labels = [
        problem.label(problem.sites[site])
        if len(results.forms) == 1 or many
        else joined(results.form_label(form), results.place(problem.sites[site]))
        for form, site in shown
    ]
    after, before = (
        np.column_stack([draws[form][:, site] for form, site in shown]) for draws in (results.draws, results.prior)
    )
    if "R0_new_site" in results.draws:
        after, before = (
            np.column_stack([after, results.draws["R0_new_site"]]),
            np.column_stack([before, results.prior["R0_new_site"]]),
        )
        labels.append("a new site")
    figure, (axis,) = c.canvas(_height(len(labels)))
    places = np.arange(len(labels))
    if many:
        axis.axvspan(*np.nanquantile(before[:, 0], [0.025, 0.975]), color=c.GREY, alpha=0.15, label="prior")
    else:
        c.ranges(axis, places + 0.17, before, color=c.GREY, marker="s", markersize=4, label="prior")
    if results.stage == "posterior":
        c.ranges(
            axis,
            places if many else places - 0.1,
            after,
            color=c.BLUE,
            elinewidth=1 if many else 2.5,
            markersize=3 if many else 7,
            label="posterior",
        )
    axis.axvline(1, color="black", linestyle=":", linewidth=1)
    if least := results.to_persist:
        marks = [least[problem.sites[site]]["median"] for _, site in shown]
        axis.plot(marks, places[: len(shown)], "|", color=c.RED, markersize=5 if many else 30)
        axis.plot([], [], "|", color=c.RED, markersize=10, label="needed to persist")  # of the legend's height
    _name_rows(axis, labels, "sites")
    if many and results.stage == "posterior":  # the prior's long tail would squeeze the sites together
        low, high = np.nanquantile(after, [0.025, 0.975], axis=0)
        axis.set_xlim(0.9 * min(low.min(), 1), 1.2 * max(high.max(), 1))
    c.log_scale(axis)
    if problem.model.has_mating:
        axis.set_xlabel("New worms for each mated worm")
    elif all(problem.model.worms_of(host) for host in problem.model.hosts):
        axis.set_xlabel("New worms for each worm")
    else:
        axis.set_xlabel("New host infections for each infected host")
    c.legend_below(figure, axis)
    values = [f"{problem.label(site)} {estimate(results.summary['R0'][site])}" for site in problem.sites]
    line = "red mark, if infection is heavy enough; the dotted line is R0 = 1" if least else "dotted line"
    meaning = f"Transmission persists to the right of the {line}."
    if cautions.swinging_inputs(problem.model):
        meaning = _NO_THRESHOLD
    caption = f"Medians and 95% intervals of R0, with the prior in grey. {meaning}"
    return Picture("r0", figure, f"R0 by site, beside its prior: {listed(values, 4)}.", caption)


@styled()
def parts(results: Results, of: str) -> Picture:
    """Of R0, by "host" or by "level"."""
    problem, parts = results.problem, results.draws[f"R0_by_{of}"]
    names = problem.model.hosts if of == "host" else list(problem.model.infected_by_level)
    largest = np.sort(np.argsort(-np.median(parts, axis=(0, 1)))[:_MOST_PARTS])
    shown = [(site, part) for site in range(min(len(problem.sites), SITES_SHOWN)) for part in largest]
    labels = [joined(names[part], results.place(problem.sites[site])) for site, part in shown]
    figure, (axis,) = c.canvas(_height(len(labels)))
    c.ranges(
        axis,
        np.arange(len(shown)),
        np.column_stack([parts[:, site, part] for site, part in shown]),
        color=c.BLUE,
        elinewidth=2.5,
    )
    axis.axvline(1, color="black", linestyle=":", linewidth=1)
    _name_rows(axis, labels, f"{of}s")
    axis.set_xlabel(f"R0 with the other {of}s as dead ends (infections for each)")
    meaning = f"A {of} to the right of the dotted line keeps the parasite going alone."
    if cautions.swinging_inputs(problem.model):
        meaning = _NO_THRESHOLD
    caption = f"Each {of}'s part, with 95% intervals. {meaning}"
    if len(largest) < len(names):
        caption += f" The {len(largest)} largest of {len(names):,} are drawn; summary.json has them all."
    return Picture(f"{of}s", figure, f"Each {of}'s own R0, for {listed(names)}.", caption)


@styled()
def shares(results: Results, rows: np.ndarray) -> Picture:
    problem = results.problem
    percent = 100 / results.units[: len(problem.rows)]
    rows = rows[np.argsort(-(problem.observed * percent)[rows])] if len(rows) > 12 else rows
    labels = [problem.rows[index].label for index in rows]
    if len(set(labels)) < len(labels):
        labels = [f"{label} (row {index + 1})" for label, index in zip(labels, rows, strict=True)]
    figure, (axis,) = c.canvas(_height(len(rows)) + 0.2)
    places, thick = np.arange(len(rows)), 9 if len(rows) <= 12 else 4
    if results.stage == "posterior":
        before = flat(results.tree["prior_predictive"])[OBSERVED][:, rows] * percent[rows]
        axis.hlines(
            places + 0.27,
            *np.nanquantile(before, [0.025, 0.975], axis=0),
            color=c.GREY,
            linewidth=1,
            label="range before the data",
        )
    fitted = results.fitted.iloc[rows]
    axis.hlines(
        places,
        fitted["low"] * percent[rows],
        fitted["high"] * percent[rows],
        color=c.SKY,
        linewidth=thick,
        label="range for a survey",
    )
    axis.plot(
        fitted["expected"] * percent[rows],
        places,
        "|",
        color=c.BLUE,
        markersize=thick + 6,
        markeredgewidth=2,
        label="expected",
    )
    axis.plot(
        (problem.observed * percent)[rows],
        places,
        "o",
        color="black",
        markersize=thick / 2 + 1,
        label="observed",
        clip_on=False,
    )
    _name_rows(axis, labels, "rows")
    axis.set(xlabel=problem.rows[rows[0]].kind.quantity, xlim=(0, None))
    c.legend_below(figure, axis, 2)
    caption = (
        "Observed against fitted prevalence. A survey should fall in its thick bar 95 times in 100, so a dot "
        "outside it is one that the model finds surprising."
    )
    return Picture("prevalence", figure, f"Observed and fitted prevalence for {len(rows)} rows of the survey.", caption)


def time_axis(clock: Clock, times: Any) -> tuple[Any, str]:
    """Calendar years where the study has dates, and otherwise model time."""
    years = [clock.calendar_year(time) for time in np.ravel(times)]
    if None in years:
        return np.asarray(times), f"Time ({clock.unit}s)"
    if np.ptp(times) < 24 * clock.month:
        return np.asarray(times), f"{clock.unit.capitalize()}s from {clock.origin}"
    return np.reshape(np.array(years), np.shape(times)), "Year"


def _means(results: Results, rows: np.ndarray) -> Picture:
    """Samples of hosts' counts, on one axis and in the survey's own units."""
    problem, shown = results.problem, rows[:_MOST_PARTS]
    units = np.array([problem.rows[index].multiplier or 1.0 for index in shown])
    fitted, places = results.fitted.iloc[shown], np.arange(len(shown))
    low, high, expected = (fitted[column].to_numpy(float) * units for column in ("low", "high", "expected"))
    figure, (axis,) = c.canvas(_height(len(shown)) + 0.4)
    axis.hlines(places, low, high, c.SKY, linewidth=9 if len(shown) <= 12 else 4, label="range for a survey")
    axis.plot(expected, places, "|", color=c.BLUE, markersize=15, markeredgewidth=2, label="expected")
    axis.plot(problem.observed[shown] * units, places, "o", color="black", label="observed", clip_on=False)
    _name_rows(axis, [problem.rows[index].label for index in shown], "rows")
    axis.set(xlabel="Mean count for each host, in the survey's units", xlim=(0, None))
    c.legend_below(figure, axis)
    caption = "Each sample's mean, against the range in which the model expects it 95 times in 100."
    if len(rows) > len(shown):
        caption += f" The first {len(shown)} of {len(rows)} are drawn; fitted.csv has them all."
    return Picture("counts", figure, "Each sample's mean count, against the range that the model gives it.", caption)


@styled()
def counts(results: Results, rows: np.ndarray) -> Picture:
    """Of a fit in which nothing changes over time."""
    problem, series = results.problem, dict[tuple[str, Kind], list[int]]()
    if all(problem.rows[index].kind.is_of_one_host for index in rows):
        return _means(results, rows)
    for index in rows:
        series.setdefault((problem.rows[index].label, problem.rows[index].kind), []).append(index)
    shown = list(series.items())[:PANELS]
    figure, axes = c.panels(len(shown), 1 if len(shown) < 2 else 2, 2.5)
    for axis, ((label, kind), indices) in zip(axes, shown, strict=True):
        fitted, places = results.fitted.iloc[indices], np.arange(len(indices))
        low, high, expected = (fitted[column].to_numpy(float) for column in ("low", "high", "expected"))
        axis.vlines(places, low, high, c.SKY, linewidth=min(9, 100 / len(places)), label="range for a survey")
        axis.plot(places, expected, "_", color=c.BLUE, markersize=14, label="expected")
        axis.plot(places, problem.observed[indices], "o", color="black", markersize=4, label="observed")
        axis.set_xticks(places[:: len(places) // 8 + 1], np.add(indices, 1)[:: len(places) // 8 + 1])
        axis.set(title=c.short(label, 30), xlabel="Row", ylabel=c.short(kind.quantity, 22), ylim=(0, None))
    c.legend_below(figure, axes[0])
    caption = "Each row against the range in which the model expects it, 95 times in 100."
    if len(series) > len(shown):
        caption += f" The first {len(shown)} of {len(series)} series are drawn; fitted.csv has them all."
    return Picture("counts", figure, "Observations, against the ranges that the model gives them.", caption)


@styled()
def season(results: Results) -> Picture:
    found = results.summary["season"]
    low, median, high = (
        100 * np.array([month[key] for month in found["by_month"]]) for key in ("low", "median", "high")
    )
    figure, (axis,) = c.canvas(3.2)
    months = np.arange(1, 13)
    axis.bar(
        months,
        median,
        yerr=[median - low, high - median],
        color=c.SKY,
        ecolor=c.BLUE,
        label="fitted, with 95% interval",
    )
    if published := found.get("published"):
        inside = np.isin(months, published["months"])
        level = 100 * np.where(
            inside, published["share"] / inside.sum(), (1 - published["share"]) / max((~inside).sum(), 1)
        )
        axis.stairs(
            level,
            np.arange(0.5, 13),
            baseline=None,
            color="black",
            linestyle="--",
            label="published share, spread evenly",
        )
        axis.plot(published["peak"], 1.08 * high.max(), "v", color="black", label="published peak")
    axis.set_xticks(months, calendar.month_abbr[1:], fontsize=9)
    axis.set(ylabel="Share of the year's cases (%)", xlabel="Month")
    c.legend_below(figure, axis, 2)
    alt = f"The share of cases in each month, which peaks in {calendar.month_name[found['peak']]}."
    return Picture("season", figure, alt, "The fitted season, over the years that the survey covers.")


@styled()
def priors(results: Results) -> Picture:
    problem = results.problem
    names = list(dict.fromkeys([*problem.priors, *problem.estimated]))[:24]
    figure, axes = c.panels(len(names), 3, 1.5)
    for axis, name in zip(axes, names, strict=True):
        before, after = (draws[name].reshape(len(draws[name]), -1)[:, 0] for draws in (results.prior, results.draws))
        low, high = np.nanquantile(np.append(before, after[:: max(1, len(after) // len(before))]), [0.005, 0.995])
        logged = (
            low > 0
            and high > 20 * low
            and not (name in problem.priors and np.isfinite(problem.priors[name].support[1]))
        )
        bins = (np.geomspace if logged else np.linspace)(low, high + 1e-12 * abs(high), 31)
        axis.stairs(
            np.histogram(before, bins)[0] / len(before), bins, color=c.GREY, fill=True, alpha=0.4, label="prior"
        )
        if results.stage == "posterior":
            axis.stairs(np.histogram(after, bins)[0] / len(after), bins, color=c.BLUE, linewidth=1.5, label="posterior")
        if logged:
            axis.set_xscale("log")
        ticks = (np.geomspace if logged else np.linspace)(low, high, 7)[[1, 5]]
        axis.set_xticks(
            rounded := [float(f"{tick:.2g}") for tick in ticks], [f"{tick:g}" for tick in rounded], fontsize=8
        )
        axis.minorticks_off()
        axis.set_yticks([])
        axis.set_title(c.named(results.meaning(name), name, 26), fontsize=8)
        axis.set_xlabel(joined(c.short(results.unit(name), 18), "log scale" if logged else ""), fontsize=8)
        axis.spines["left"].set_visible(False)
    c.legend_below(figure, axes[0])
    first = f" Values that differ by site are for {problem.sites[0]}." if len(problem.sites) > 1 else ""
    caption = "Where the outline follows the grey, the value comes from the prior and not from the data." + first
    return Picture("priors", figure, f"Histograms of the prior and the posterior of {listed(names)}.", caption)


@styled()
def chains(results: Results) -> Picture:
    name = results.problem.estimated[0] if results.problem.no_r0 else "R0"
    values = np.atleast_3d(results.tree["posterior"][name].values)[:, :, 0]
    figure, (axis,) = c.canvas(2.6)
    stride = max(1, values.shape[1] // 250)
    for number, (chain, style) in enumerate(zip(values[:8], c.line_styles(), strict=False), 1):
        axis.plot(np.arange(len(chain))[::stride], chain[::stride], linewidth=0.7, label=f"chain {number}", **style)
    if values.min() > 0:
        c.log_scale(axis, "y")
    axis.set(xlabel="Draw", ylabel="R0 (infections for each)" if name == "R0" else c.short(name))
    c.legend_below(figure, axis, 4)
    site = results.place(results.problem.sites[0])
    caption = f"The chains of {joined(name, site)}. Converged chains overlap and show no trend."
    return Picture("chains", figure, f"Each chain's draws of {name}, in order.", caption)
