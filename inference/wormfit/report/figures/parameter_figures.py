"""Figures of a run's parameters: their priors beside their posteriors, and the sampler's chains."""

import numpy as np

from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.results import Results
from wormfit.wording import comma_list, listed


@styled()
def draw_priors(results: Results) -> Picture:
    """Draw histograms of the prior and the posterior of each estimated parameter, at the first site."""
    problem = results.problem
    names = list(dict.fromkeys([*problem.space.priors, *problem.space.estimated]))[:24]
    figure, axes = canvas.new_panels(len(names), 3, 1.5)
    for axis, name in zip(axes, names, strict=True):
        prior, posterior = (draws[name].reshape(len(draws[name]), -1)[:, 0] for draws in (results.prior, results.draws))
        low, high = np.nanquantile(np.append(prior, posterior[:: max(1, len(posterior) // len(prior))]), [0.005, 0.995])
        is_bounded = name in problem.space.priors and np.isfinite(problem.space.priors[name].support[1])
        is_log_scale = low > 0 and high > 20 * low and not is_bounded
        spaced = np.geomspace if is_log_scale else np.linspace
        bins = spaced(low, high + 1e-12 * abs(high), 31)
        axis.stairs(
            np.histogram(prior, bins)[0] / len(prior), bins, color=canvas.GREY, fill=True, alpha=0.4, label="prior"
        )
        if results.stage == "posterior":
            axis.stairs(
                np.histogram(posterior, bins)[0] / len(posterior),
                bins,
                color=canvas.BLUE,
                linewidth=1.5,
                label="posterior",
            )
        if is_log_scale:
            axis.set_xscale("log")
        ticks = [float(f"{tick:.2g}") for tick in spaced(low, high, 7)[[1, 5]]]
        axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks], fontsize=8)
        axis.minorticks_off()
        axis.set_yticks([])
        axis.set_title(canvas.parameter_label(results.meaning(name), name, 26), fontsize=8)
        axis.set_xlabel(
            comma_list(canvas.wrap_label(results.unit(name), 18), "log scale" if is_log_scale else ""), fontsize=8
        )
        axis.spines["left"].set_visible(False)
    canvas.legend_below(figure, axes[0])
    site_note = (
        f" Values that differ by site are for {problem.design.sites[0]}." if len(problem.design.sites) > 1 else ""
    )
    caption = "Where the outline follows the grey, the value comes from the prior and not from the data." + site_note
    return Picture("priors", figure, f"Histograms of the prior and the posterior of {listed(names)}.", caption)


@styled()
def draw_chains(results: Results) -> Picture:
    """Draw each chain's trace of R0 at the first site, or of the first parameter if the model has no R0."""
    space = results.problem.space
    name = [*space.estimated, *space.priors][0] if space.no_r0 else "R0"
    values = np.atleast_3d(results.tree["posterior"][name].values)[:, :, 0]
    figure, (axis,) = canvas.new_figure(2.6)
    stride = max(1, values.shape[1] // 250)
    for number, (chain, style) in enumerate(zip(values[:8], canvas.line_styles(), strict=False), 1):
        axis.plot(np.arange(len(chain))[::stride], chain[::stride], linewidth=0.7, label=f"chain {number}", **style)
    if values.min() > 0:
        canvas.log_scale(axis, "y")
    axis.set(xlabel="Draw", ylabel="R0 (infections for each)" if name == "R0" else canvas.wrap_label(name))
    canvas.legend_below(figure, axis, 4)
    site = results.place(results.problem.design.sites[0])
    caption = f"The chains of {comma_list(name, site)}. Converged chains overlap and show no trend."
    return Picture("chains", figure, f"Each chain's draws of {name}, in order.", caption)
