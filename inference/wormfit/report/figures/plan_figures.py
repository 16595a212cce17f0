"""The figure of a plan: what each site's chosen scenario costs, and its chance of the goal."""

from collections.abc import Mapping, Sequence

from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from wormfit.report.figures import canvas
from wormfit.report.figures.axes import name_rows, rows_height
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.plan_tables import cost_heading
from wormfit.types import PlannedSite
from wormfit.wording import chance

_MOST_BARS = 12


@styled()
def draw_plan(sites: Sequence[PlannedSite], colours: Mapping[str | None, str], noun: str) -> Picture:
    """Draw the expected cost at the most expensive sites, or the number of rounds if the plan has no costs.

    `colours` gives each scenario's colour, and `noun` is "site" or "area". At least one site must have a scenario.
    """
    planned = [site for site in sites if site["scenario"]]
    has_costs = any(site["cost_mean"] for site in planned)

    def amount(site: PlannedSite) -> float:
        return (site["cost_mean"] if has_costs else site["rounds_mean"]) or 0.0

    shown = sorted(planned, key=amount, reverse=True)[:_MOST_BARS]
    figure, (axis,) = canvas.new_figure(rows_height(len(shown)) + 0.4)
    bars = axis.barh(range(len(shown)), list(map(amount, shown)), color=[colours[site["scenario"]] for site in shown])
    axis.bar_label(bars, [chance(site["probability_target"] or 0.0) for site in shown], padding=3)
    name_rows(axis, [site["site"] for site in shown], f"{noun}s")
    axis.set(xlabel=cost_heading(planned) if has_costs else "Rounds", xlim=(0, 1.25 * amount(shown[0]) or 1))
    axis.xaxis.set(major_locator=MaxNLocator(4, integer=True), major_formatter=StrMethodFormatter("{x:,.0f}"))
    options = dict.fromkeys(site["scenario"] for site in shown)
    key = [Patch(color=colours[name]) for name in options]
    figure.legend(key, [canvas.wrap_label(str(name)) for name in options], loc="outside lower center", ncols=2)
    what = "cost" if has_costs else "number of rounds"
    caption = f"The expected {what} of the plan in each {noun}. Beside each bar is the chance of reaching the goal."
    if len(planned) > len(shown):
        caption += f" Only the {len(shown)} largest of {len(planned):,} are drawn."
    return Picture("plan", figure, f"Bar chart of the plan's expected {what} in each {noun}.", caption)
