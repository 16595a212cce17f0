"""The section of a run's report on which parameters matter most, by their partial rank correlations (PRCC)."""

from collections.abc import Iterator

import pandas as pd

from wormfit.report.figures import sensitivity_figures
from wormfit.report.figures.canvas import stamp
from wormfit.report.pages.page import Block, Bullets, Fold
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.sensitivity.prcc import DUMMY
from wormfit.wording import listed

_MAIN_DESIGN = "posterior"
_TIE = 0.02  # the difference in PRCC within which two parameters share the first place
_OTHER_MEASURES = [
    "The posterior design is the one shown above. It varies each parameter independently, over the range that it still "
    "has after the fit. A parameter with a wider range therefore ranks higher.",
    "The joint design uses the posterior draws as they are, and asks what explains the uncertainty that remains. The "
    "fitted parameters are correlated, so its signs need not be those of cause and effect.",
    "An elasticity is the percentage change in R0 when a parameter rises by 1% and the others stay the same. It takes "
    "no account of how uncertain the parameter is.",
]


def _rows(results: Results, site: str, output: str) -> pd.DataFrame:
    """Return one output's PRCC at a site, without the parameters that cannot change it."""
    rows = results.prcc[(results.prcc["site"] == site) & (results.prcc["output"] == output)]
    elasticities = results.summary["elasticities"].get(output, {}).get(site) or {}
    idle = [name for name, value in elasticities.items() if max(abs(value["low"] or 0), abs(value["high"] or 0)) < 1e-6]
    return rows[~rows["parameter"].isin(idle)]


def conclusion(results: Results) -> str:
    """Name the parameters with the largest PRCC for the latest R0 at the first site, or return "" if there is none."""
    if results.prcc.empty:
        return ""
    outputs = list(results.prcc["output"].unique())
    output = results.last_form if results.last_form in outputs else outputs[0]
    rows = _rows(results, results.problem.design.sites[0], output)
    prcc = rows[(rows["design"] == _MAIN_DESIGN) & (rows["parameter"] != DUMMY)].set_index("parameter")["prcc"].dropna()
    if len(prcc) < 2:
        return ""
    sizes, subject = prcc.abs().sort_values(ascending=False), "R0" if output.startswith("R0") else output
    first, others = sizes.index[sizes >= sizes.iloc[0] - _TIE], sizes.index[sizes < sizes.iloc[0] - _TIE]

    def described(name: str) -> str:
        return f"{results.plain_name(name)} (a higher value {'raises' if prcc[name] > 0 else 'lowers'} {subject})"

    if len(first) > 1 and len(set(prcc[first] > 0)) == 1:
        verb = "raise" if prcc[first[0]] > 0 else "lower"
        names = f"{listed(map(results.plain_name, first), 3)}. Higher values of these {verb} {subject}"
    else:
        names = listed(map(described, first), 3)
    text = f"Of the uncertain parameters, {subject} depends most on {names}."
    return f"{text} Next comes {described(others[0])}." if len(others) else text


def sensitivity_section(results: Results) -> Iterator[Block]:
    """Yield the conclusion and the main bar charts for the first few sites. The other measures are folded away."""
    problem, summary = results.problem, results.summary
    if results.prcc.empty or not problem.model.flows:
        return
    if text := conclusion(results):
        yield text
    yield (
        "Each bar is a partial rank correlation coefficient (PRCC), which runs from −1 to 1. The longer the bar, the "
        "more the result depends on that parameter, over the range of values that remain plausible for it. Parameters "
        "that cannot affect R0 are left out of its charts."
    )
    meanings = {name: results.meaning(name) for name in problem.space.varied if results.meaning(name)}
    comparisons: list[Block] = []
    for number, site in enumerate(problem.design.sites[:SITES_SHOWN], 1):
        outputs = results.prcc.loc[results.prcc["site"] == site, "output"].unique()
        for index, output in enumerate(outputs, 1):
            if (rows := _rows(results, site, output)).empty:
                continue
            name = {"R0": "prcc", "R0_final": "prcc-final"}.get(output, f"prcc-output-{index}")
            name += f"-site-{number}" if len(problem.design.sites) > 1 else ""
            label = results.form_label(output) if output in results.forms else output
            rows, place = rows.assign(output=label), results.place(site)
            main = rows[rows["design"] == rows["design"].iloc[0]]
            yield sensitivity_figures.draw_prcc_bars(main, name, place, None, meanings)
            if number == 1 and output in (results.last_form, outputs[-1]) and not comparisons:
                elasticities = summary["elasticities"].get(output, {}).get(site)
                picture = sensitivity_figures.draw_prcc_bars(rows, "prcc-designs", place, elasticities, meanings)
                comparisons.append(stamp(picture, results.doubt))
    if len(problem.design.sites) > SITES_SHOWN:
        yield f"The first {SITES_SHOWN} of {len(problem.design.sites):,} sites are drawn."
    explanations = _OTHER_MEASURES[:2] if problem.space.no_r0 else _OTHER_MEASURES
    yield Fold("Other measures of sensitivity", [Bullets([*explanations, *summary["sensitivity_notes"]]), *comparisons])
