"""Figures of a run's basic reproduction number, R0: its density, its interval at each site, and its parts."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from wormfit.dynamics import cautions
from wormfit.report.figures import canvas
from wormfit.report.figures.axes import MOST_BARS, name_rows, rows_height
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.spec.model import Model
from wormfit.wording import comma_list, estimate, listed

_NO_THRESHOLD = "These values are of one instant, so the dotted line at 1 is no threshold."


@styled()
def draw_r0_density(results: Results) -> Picture:
    """Draw R0's prior and posterior densities. Of many sites, only the lowest and the highest are drawn."""
    problem, form = results.problem, results.last_form
    sites = list(range(len(problem.design.sites)))
    if len(sites) > SITES_SHOWN:
        sites = list(np.argsort(np.median(results.draws[form], axis=0))[[0, -1]])
    prior, posterior = results.prior[form][:, sites[0]], results.draws[form][:, sites]
    low, high = np.nanquantile(np.append(prior[prior > 0], 1.0), [0.02, 0.9])
    least, most = np.nanquantile(np.append(posterior[posterior > 0], 1.0), [0.001, 0.995])
    edges = np.geomspace(0.8 * min(low, least, 1), 1.25 * max(high, most, 1), 601)
    figure, (axis,) = canvas.new_figure(2.7)
    places = np.sqrt(edges[1:] * edges[:-1])
    axis.fill_between(
        places,
        _kernel_density(prior, edges),
        color=canvas.GREY,
        alpha=0.3,
        linewidth=0,
        label="before the data (prior)",
    )
    if results.stage == "posterior":
        for site, values, style in zip(sites, posterior.T, canvas.line_styles(), strict=False):
            label = canvas.wrap_label(results.place(problem.design.sites[site]) or "after the data (posterior)", 28)
            axis.plot(places, _kernel_density(values, edges), label=f" {label}", **style)
    axis.axvline(1, color="black", linestyle=":", linewidth=1)
    if to_persist := results.to_persist.get(problem.design.sites[sites[0]]):
        axis.axvline(to_persist["median"], color=canvas.PURPLE, linestyle="--", linewidth=1, label="needed to persist")
    axis.set(xlim=edges[[0, -1]], ylim=(0, 1.08), yticks=[], xlabel=results.form_label(form), ylabel="More likely →")
    axis.spines["left"].set_visible(False)
    canvas.log_scale(axis)
    canvas.legend_below(figure, axis, 2)
    caption = "The plausible values of R0 before the fit (prior) and after it (posterior). The dotted line is R0 = 1."
    return Picture("r0-posterior", figure, "The posterior of R0 beside its prior, with a line at 1.", caption)


def _kernel_density(
    values: Float[np.ndarray, " draws"], edges: Float[np.ndarray, " edges"]
) -> Float[np.ndarray, " bins"]:
    """Estimate a density on log-spaced bins, scaled to a peak of 1.

    The estimate is corrected at its edges, so that it stops where the values do, as at a floor of R0 = 1.
    """
    logs = np.log(values[values > 0])
    if not len(logs):
        return np.zeros(len(edges) - 1)
    step = np.log(edges[1] / edges[0])
    inside = (np.log(edges[1:]) >= logs.min()) & (np.log(edges[:-1]) <= logs.max())
    width = max(np.ptp(np.quantile(logs, [0.25, 0.75])) * len(logs) ** -0.2 / step, 0.5)
    histogram, _ = np.histogram(logs, np.log(edges))
    counts, coverage = gaussian_filter1d(histogram * 1.0, width), gaussian_filter1d(inside * 1.0, width)
    density = np.where(inside, counts / np.maximum(coverage, 1e-9), 0.0)
    return np.asarray(density / max(density.max(), 1e-300))


@styled()
def draw_r0_intervals(results: Results) -> Picture:
    """Draw the median and 95% interval of each site's R0, beside its prior."""
    problem, has_many_sites = results.problem, len(results.problem.design.sites) > SITES_SHOWN
    order = np.argsort(-np.median(results.draws["R0"], axis=0)) if has_many_sites else range(len(problem.design.sites))
    forms = results.forms[:1] if has_many_sites else results.forms
    shown = [(form, site) for site in order for form in forms]
    if len(forms) == 1:
        labels = [problem.observations.site_label(problem.design.sites[site]) for _, site in shown]
    else:
        labels = [
            comma_list(results.form_label(form), results.place(problem.design.sites[site])) for form, site in shown
        ]
    posterior = np.column_stack([results.draws[form][:, site] for form, site in shown])
    prior = np.column_stack([results.prior[form][:, site] for form, site in shown])
    if "R0_new_site" in results.draws:
        posterior = np.column_stack([posterior, results.draws["R0_new_site"]])
        prior = np.column_stack([prior, results.prior["R0_new_site"]])
        labels.append("a new site")
    figure, (axis,) = canvas.new_figure(rows_height(len(labels)))
    places = np.arange(len(labels))
    if has_many_sites:
        axis.axvspan(*np.nanquantile(prior[:, 0], [0.025, 0.975]), color=canvas.GREY, alpha=0.15, label="prior")
    else:
        canvas.plot_intervals(axis, places + 0.17, prior, color=canvas.GREY, marker="s", markersize=4, label="prior")
    if results.stage == "posterior":
        canvas.plot_intervals(
            axis,
            places if has_many_sites else places - 0.1,
            posterior,
            color=canvas.BLUE,
            elinewidth=1 if has_many_sites else 2.5,
            markersize=3 if has_many_sites else 7,
            label="posterior",
        )
    axis.axvline(1, color="black", linestyle=":", linewidth=1)
    if to_persist := results.to_persist:
        marks = [to_persist[problem.design.sites[site]]["median"] for _, site in shown]
        axis.plot(marks, places[: len(shown)], "|", color=canvas.RED, markersize=5 if has_many_sites else 30)
        axis.plot(
            [], [], "|", color=canvas.RED, markersize=10, label="needed to persist"
        )  # a mark that fits the legend
    name_rows(axis, labels, "sites")
    if has_many_sites and results.stage == "posterior":  # the prior's long tail would squeeze the sites together
        low, high = np.nanquantile(posterior, [0.025, 0.975], axis=0)
        axis.set_xlim(0.9 * min(low.min(), 1), 1.2 * max(high.max(), 1))
    canvas.log_scale(axis)
    axis.set_xlabel(_r0_unit(problem.model))
    canvas.legend_below(figure, axis)
    values = [
        f"{problem.observations.site_label(site)} {estimate(results.summary['R0'][site])}"
        for site in problem.design.sites
    ]
    line = "red mark, if infection is heavy enough; the dotted line is R0 = 1" if to_persist else "dotted line"
    meaning = f"Transmission persists to the right of the {line}."
    if cautions.swinging_inputs(problem.model):
        meaning = _NO_THRESHOLD
    caption = f"Medians and 95% intervals of R0, with the prior in grey. {meaning}"
    return Picture("r0", figure, f"R0 by site, beside its prior: {listed(values, 4)}.", caption)


def _r0_unit(model: Model) -> str:
    if model.has_mating:
        return "New worms for each mated worm"
    if all(model.worms_of(host) for host in model.hosts):
        return "New worms for each worm"
    return "New host infections for each infected host"


@styled()
def draw_r0_parts(results: Results, of: str) -> Picture:
    """Draw the part of R0 due to each host or each level of the strata. `of` is "host" or "level"."""
    problem, part_draws = results.problem, results.draws[f"R0_by_{of}"]
    names = problem.model.hosts if of == "host" else list(problem.model.infected_by_level)
    largest = np.sort(np.argsort(-np.median(part_draws, axis=(0, 1)))[:MOST_BARS])
    shown = [(site, part) for site in range(min(len(problem.design.sites), SITES_SHOWN)) for part in largest]
    labels = [comma_list(names[part], results.place(problem.design.sites[site])) for site, part in shown]
    figure, (axis,) = canvas.new_figure(rows_height(len(labels)))
    canvas.plot_intervals(
        axis,
        np.arange(len(shown)),
        np.column_stack([part_draws[:, site, part] for site, part in shown]),
        color=canvas.BLUE,
        elinewidth=2.5,
    )
    axis.axvline(1, color="black", linestyle=":", linewidth=1)
    name_rows(axis, labels, f"{of}s")
    axis.set_xlabel(f"R0 if no other {of} passed on infection")
    meaning = f"A {of} to the right of the dotted line keeps the parasite going alone."
    if cautions.swinging_inputs(problem.model):
        meaning = _NO_THRESHOLD
    caption = f"Each {of}'s part, with 95% intervals. {meaning}"
    if len(largest) < len(names):
        caption += f" The {len(largest)} largest of {len(names):,} are drawn; summary.json has them all."
    return Picture(f"{of}s", figure, f"Each {of}'s own R0, for {listed(names)}.", caption)
