"""The last section of a run's report: its methods, as one paragraph that can go into a paper."""

from collections.abc import Iterator

import numpy as np

from wormfit.findings import about_sampling
from wormfit.report.results import Results
from wormfit.spec.events import aims
from wormfit.spec.model import Model
from wormfit.spec.strata.levels import parse_entry
from wormfit.wording import listed, plural


def _describe_attendance(model: Model) -> str:
    """Say whom a round of treatment reaches: random individuals, or groups that differ in attendance."""
    if not (names := model.attendance.names) or len(model.attendance.labels) == 1:
        return "individuals reached at random"
    settings = (name if model.parameters[name].prior else f"{name} = {model.values[name]:g}" for name in names)
    groups = len(model.attendance.labels)
    return f"hosts in {groups} lasting groups of attendance, after Dyson et al. (2017), with {listed(settings)}"


def _structure_sentences(results: Results) -> Iterator[str]:
    """Yield sentences on the model's strata, stages, inputs, known values and targeted rounds."""
    problem, model = results.problem, results.problem.model
    for name, stratum in model.strata.items():
        who = listed(key for key, members in model.populations.items() if name in members.strata)
        kind = "bands of age, with ageing from each to the next" if stratum.is_age else f"levels of {name}"
        if stratum.is_exact:
            kind = "bands of age, through which they aged exactly"
        yield f"We divided {who or 'the model'} into {len(stratum.levels)} {kind} ({listed(stratum.levels, 30)})."
    if chains := {parse_entry(name)[0]: count for name, count in model.stages.items() if count > 1}:
        yield f"Waits were Erlang, with {listed(f'{count} stages in {name}' for name, count in chains.items())}."
    if model.inputs_in_use:
        yield f"The rates followed tables of {listed(series.name for series in model.inputs_in_use)}."
    if problem.space.known_columns:
        yield f"Each site had known values of {listed(dict.fromkeys(problem.space.known_columns.values()))}."
    rounds = [one_round for site_rounds in problem.real_rounds for one_round in site_rounds]
    if aimed := dict.fromkeys(aims.in_words(one_round.who) for one_round in rounds if one_round.who):
        yield f"Rounds were aimed at {listed(aimed)}."


def _analysis_sentences(results: Results) -> Iterator[str]:
    """Yield sentences on the analyses that followed the fit."""
    summary, study = results.summary, results.problem.study
    if test := next(iter(summary.get("resistance", {}).values()), None):
        expected, lower = (f"{100 * test[key]:g}%" for key in ("expected", "lower_threshold"))
        yield (
            f"We judged the {test['level']:.0%} credible interval of the efficacy by the guideline of the World "
            "Association for the Advancement of Veterinary Parasitology (Kaplan et al. 2023). The worms are resistant "
            f"if the interval's upper limit is below {expected}. That resistance is low if the lower limit is at least "
            f"{lower}. They are susceptible if the upper limit is at least {expected} and the lower limit is at least "
            f"{lower}. Otherwise the test is inconclusive."
        )
    if len(results.prcc) and results.problem.model.flows:
        yield (
            "Partial rank correlations used a Latin hypercube over each parameter's posterior draws, and also the "
            "joint draws as they were."
        )
    if summary.get("probability_free"):
        yield f"The chance that a site was free of infection had a prior of {study.prior_free:g}."
    if summary.get("further_rounds"):
        yield "We counted the further rounds to the goal by repeating the last one, from each draw's fitted state."
    if summary.get("scenarios"):
        yield f"We compared {plural(len(study.scenarios), 'scenario')} with doing nothing, draw by draw."
        if any(scenario.stop for scenario in study.scenarios.values()):
            yield "Under a stopping rule, simulated surveys with the study's test decided when rounds ended."
        if "cost_median" in summary["scenarios"][0]:
            yield f"Costs were discounted at {100 * study.outlook.discount:g}% a year."
        if study.outlook.elimination:
            yield "The chance of elimination came from stochastic runs, by exact events and binomial leaps."


def _data_sentences(results: Results) -> Iterator[str]:
    """Yield sentences on what was fitted to which data, and with which likelihood."""
    problem = results.problem
    model, rows = problem.model, problem.observations.rows
    samples = {kind: problem.sample(kind, results.draws, np) for kind in problem.design.rows_by_kind}
    likelihoods = listed(dict.fromkeys(kind.likelihood_in_words(sample) for kind, sample in samples.items()))
    data = plural(len(rows), "observation")
    if hosts := round(sum(row.kind.size(row) for row in rows if row.kind.is_of_one_host)):
        data = f"{plural(len(rows), 'sample')}, holding {plural(hosts, 'count')} of single hosts"
    fitted = f"the {problem.regime.description} of a compartmental model" if model.flows else "a statistical model"
    yield f"We fitted {fitted} (“{model.title}”) to {data}, with {likelihoods}."
    if len(problem.design.sites) > 1:
        per_site = listed(problem.space.by_site)
        yield f"Each of the {len(problem.design.sites):,} sites had its own {per_site}, and they shared the rest."
    yield from _structure_sentences(results)
    if problem.is_treated:
        yield f"Rounds of treatment acted at an instant, on {_describe_attendance(model)}."
    if problem.observations.held_rows:
        yield f"We held out {plural(len(problem.observations.held_rows), 'later observation')}, and predicted them."
    if allowances := dict.fromkeys(text for kind, sample in samples.items() for text in kind.allowances(sample)):
        yield f"We allowed for {listed(allowances)}."


def _r0_sentences(results: Results) -> Iterator[str]:
    """Yield sentences on how R0 is defined for this model."""
    model = results.problem.model
    if "R0" not in results.draws:
        if model.flows:
            yield "The model has no reproduction number."
        return
    if model.period and "R0_averaged" in results.draws:
        yield "R0 is the host-to-host reproduction number, as Wang and Zhao (2008) define it for seasonal models."
    else:
        yield "R0 is the host-to-host reproduction number, the spectral radius of the next-generation matrix."
    if others := [name for name, members in model.populations.items() if members.infected and name not in model.hosts]:
        yield (
            f"Only new infections of {listed(model.hosts)} count as a generation, and passage through {listed(others)} "
            "does not. A definition that counted each such passage would give a root of this R0: for one vector, its "
            "square root."
        )
    if model.has_mating:
        yield (
            "R0 assumes that every worm is mated, so infection persists only above a threshold greater than 1, which "
            "is the least R0 with an endemic state. R0_relative is R0 divided by that threshold."
        )


def _prior_sentences(results: Results) -> Iterator[str]:
    """Yield sentences on the priors, and on pooling and effects between sites."""
    problem = results.problem
    if problem.space.sampled_r0:
        whose = "the typical site’s " if "R0_typical" in problem.space.priors else ""
        space = problem.space
        yield f"We gave {whose}{space.sampled_r0} the prior {space.r0_prior}, and solved for {problem.study.scale}."
    described = problem.space.sampled_r0, "R0_typical"
    if priors := [f"{name} ~ {prior}" for name, prior in problem.space.priors.items() if name not in described]:
        yield f"The {'other ' if problem.space.sampled_r0 else ''}priors were {listed(priors, 30)}."
    if problem.study.pooling == "partial":
        yield "The sites' R0 were partly pooled, on a log scale."
    if problem.study.formulas:
        for effect in (effect for effect in problem.space.effects if effect.terms or not problem.space.changes):
            yield (
                f"We modelled {effect.link.in_words(effect.target)} as {effect.formula.text}, in lme4's notation, with "
                "numbers centred and divided by their standard deviations."
            )
    for change in problem.space.changes:
        scale = change.link.in_words(change.quantity)
        if terms := list(change.coefficients):
            yield f"Over time, {scale} changed linearly with {listed(terms)}, with numbers standardised over the rows."
        for walk in change.walks:
            walks = "a random walk" if len(walk.levels) == 1 else f"{len(walk.levels)} independent random walks"
            yield (
                f"We added to {scale} {walks} from 0 over {walk.periods.fitted_count} {walk.periods.name}s, with "
                f"normal steps of standard deviation sd({walk.name}), which continued in forecasts."
            )


def _computation_sentences(results: Results) -> Iterator[str]:
    """Yield sentences on the ODE solver, the sampler and its convergence."""
    summary = results.summary
    solver, sampler, diagnostics = summary["solver"], summary["sampler"], summary["diagnostics"]
    checked = ""
    if "checked_draws" in solver and not solver["failed_draws"]:
        checked = ", and every draw was solved again by an adaptive method at a tighter tolerance"
    if results.problem.model.flows:
        yield f"The model was solved by {solver['method']}{checked}."
    yield (
        f"We ran {plural(sampler['chains'], 'chain')} of the No-U-Turn sampler, each with {sampler['tune']:,} "
        f"tuning steps and {sampler['draws']:,} draws (seed {summary['seed']}; target acceptance "
        f"{sampler['target_accept']})."
    )
    if summary["converged"]:
        yield (
            f"The largest R-hat was {diagnostics['max_r_hat']:.3f}, the smallest bulk effective sample size "
            f"{diagnostics['min_ess_bulk']:,.0f}, and there were no divergences."
        )
    else:
        yield "The fit did not converge."
    yield "Unless stated otherwise, intervals are central 95% credible intervals."
    if results.has(about_sampling.sampling_repeated):
        yield "These settings were reached after an earlier try failed its checks."


def methods_section(results: Results) -> Iterator[str]:
    """Yield the paragraph, which is the section's only block."""
    problem, versions = results.problem, results.summary["versions"]
    libraries = [f"{name} {number}" for name, number in versions.items() if name != "wormfit"]
    software = f"wormfit {versions['wormfit']} ({listed(libraries, 20)})"
    if results.stage == "prior":
        yield (
            f"No data were fitted. We drew from the priors of the model “{problem.model.title}” with {software}, and "
            f"seed {results.summary['seed']}."
        )
        return
    sentences = [
        *_data_sentences(results),
        *_r0_sentences(results),
        *_prior_sentences(results),
        *_computation_sentences(results),
        *_analysis_sentences(results),
    ]
    if problem.observations.provisional_sites:
        sentences.append(f"The data for {listed(problem.observations.provisional_sites)} are provisional.")
    yield " ".join([*sentences, f"We used {software}."])
