"""A run's methods, as a paragraph that can go into a paper."""

from collections.abc import Iterator

import numpy as np

from wormfit.findings import about_sampling
from wormfit.report.results import Results
from wormfit.spec.events import aims
from wormfit.spec.model import Model
from wormfit.spec.strata.levels import unlabelled
from wormfit.wording import counted, listed


def _reached(model: Model) -> str:
    if not (names := model.attendance.names):
        return "individuals reached at random"
    given = (x if model.parameters[x].prior else f"{x} = {model.values[x]:g}" for x in names)
    groups = len(model.attendance.labels)
    return f"hosts in {groups} lasting groups of attendance, after Dyson et al. (2017), with {listed(given)}"


def _structure(results: Results) -> Iterator[str]:
    problem, model = results.problem, results.problem.model
    for name, stratum in model.strata.items():
        who = listed(key for key, members in model.populations.items() if name in members.strata)
        kind = "bands of age, with ageing from each to the next" if stratum.is_age else f"levels of {name}"
        yield f"We divided {who or 'the model'} into {len(stratum.levels)} {kind} ({listed(stratum.levels, 30)})."
    if chains := {unlabelled(name)[0]: count for name, count in model.stages.items() if count > 1}:
        yield f"Waits were Erlang, with {listed(f'{count} stages in {name}' for name, count in chains.items())}."
    if model.inputs:
        yield f"The rates followed tables of {listed(model.inputs)}."
    if problem.given_names:
        yield f"Each site had known values of {listed(dict.fromkeys(problem.given_names.values()))}."
    if aimed := dict.fromkeys(aims.in_words(each.who) for own in problem.real_rounds for each in own if each.who):
        yield f"Rounds were aimed at {listed(aimed)}."


def _analyses(results: Results) -> Iterator[str]:
    summary, study = results.summary, results.problem.study
    if summary.get("probability_free"):
        yield f"The chance that a site was free of infection had a prior of {study.prior_free:g}."
    if summary.get("further_rounds"):
        yield "We counted the further rounds to the goal by repeating the last one, from each draw's fitted state."
    if summary.get("scenarios"):
        yield f"We compared {counted(len(study.scenarios), 'scenario')} with doing nothing, draw by draw."
        if any(scenario.stop for scenario in study.scenarios.values()):
            yield "Under a stopping rule, simulated surveys with the study's test decided when rounds ended."
        if "cost_median" in summary["scenarios"][0]:
            yield f"Costs were discounted at {100 * study.outlook.discount:g}% a year."
        if study.outlook.elimination:
            yield "The chance of elimination came from stochastic runs, by exact events and binomial leaps."


def methods(results: Results) -> Iterator[str]:
    problem, summary = results.problem, results.summary
    model, versions, rows = problem.model, summary["versions"], problem.rows
    software = (
        f"wormfit {versions['wormfit']} "
        f"({listed((f'{name} {number}' for name, number in versions.items() if name != 'wormfit'), 20)})"
    )
    if results.stage == "prior":
        yield (
            f"No data were fitted. We drew from the priors of the model “{model.title}” with {software}, and seed "
            f"{summary['seed']}."
        )
        return
    samples = {kind: problem.sample(kind, results.draws, np) for kind in problem.kinds}
    likelihoods = listed(dict.fromkeys(kind.likelihood_in_words(sample) for kind, sample in samples.items()))
    allowances = dict.fromkeys(text for kind, sample in samples.items() for text in kind.allowances(sample))
    sampler, found = summary["sampler"], summary["diagnostics"]
    data = counted(len(rows), "observation")
    if hosts := round(sum(row.kind.size(row) for row in rows if row.kind.is_of_one_host)):
        data = f"{counted(len(rows), 'sample')}, holding {counted(hosts, 'count')} of single hosts"
    sentences = [
        f"We fitted the {problem.regime.description} of a compartmental model (“{model.title}”) to "
        f"{data}, with {likelihoods}."
    ]
    if len(problem.sites) > 1:
        own = listed(problem.by_site)
        sentences.append(f"Each of the {len(problem.sites):,} sites had its own {own}, and they shared the rest.")
    sentences += _structure(results)
    if problem.is_treated:
        sentences.append(f"Rounds of treatment acted at an instant, on {_reached(model)}.")
    if problem.held:
        sentences.append(f"We held out {counted(len(problem.held), 'later observation')}, and predicted them.")
    if allowances:
        sentences.append(f"We allowed for {listed(allowances)}.")
    if "R0" not in results.draws:
        sentences.append("The model has no reproduction number.")
    elif model.period and "R0_averaged" in results.draws:
        sentences.append(
            "R0 is the host-to-host reproduction number, as Wang and Zhao (2008) define it for seasonal models."
        )
    else:
        sentences.append(
            "R0 is the host-to-host reproduction number, the spectral radius of the next-generation matrix."
        )
    if model.has_mating:
        sentences.append(
            "It leaves out the chance of mating, so infection persists only above R0_to_persist, the least R0 with an "
            "endemic state; R0_relative is their ratio."
        )
    if problem.sampled_r0:
        whose = "the typical site’s " if "R0_typical" in problem.priors else ""
        sentences.append(
            f"We gave {whose}{problem.sampled_r0} the prior {problem.r0_prior}, and solved for {problem.study.scale}."
        )
    if priors := [
        f"{name} ~ {x}" for name, x in problem.priors.items() if name not in (problem.sampled_r0, "R0_typical")
    ]:
        sentences.append(f"The {'other ' if problem.sampled_r0 else ''}priors were {listed(priors, 30)}.")
    if problem.study.pooling == "partial":
        sentences.append("The sites' R0 were partly pooled, on a log scale.")
    for effect in problem.effects if problem.study.formulas else ():
        sentences.append(
            f"We modelled {effect.link.in_words(effect.target)} as {effect.formula.text}, in lme4's notation, with "
            "numbers centred and divided by their standard deviations."
        )
    checked = ""
    if "checked_draws" in summary["solver"] and not summary["solver"]["failed_draws"]:
        checked = ", and every draw was solved again by an adaptive method at a tighter tolerance"
    sentences += [
        f"The model was solved by {summary['solver']['method']}{checked}.",
        f"We ran {counted(sampler['chains'], 'chain')} of the No-U-Turn sampler, each with {sampler['tune']:,} "
        "tuning steps and "
        f"{sampler['draws']:,} draws (seed {summary['seed']}; target acceptance {sampler['target_accept']}).",
        f"The largest R-hat was {found['max_r_hat']:.3f}, the smallest bulk effective sample size "
        f"{found['min_ess_bulk']:,.0f}, and there were no divergences."
        if summary["converged"]
        else "The fit did not converge.",
        "Intervals are central 95% credible intervals.",
    ]
    if results.has(about_sampling.sampling_repeated):
        sentences.append("These settings were reached after an earlier try failed its checks.")
    if len(results.prcc):
        sentences.append(
            "Partial rank correlations used a Latin hypercube over each parameter's posterior draws, and also the "
            "joint draws as they were."
        )
    sentences += _analyses(results)
    if problem.provisional:
        sentences.append(f"The data for {listed(problem.provisional)} are provisional.")
    yield " ".join([*sentences, f"We used {software}."])
