"""A run's methods, as a paragraph that can go into a paper."""

from collections.abc import Iterator

from wormfit.report.results import Results
from wormfit.wording import listed

_REGIMES = {
    "equilibrium": "endemic equilibrium",
    "periodic": "settled yearly cycle",
    "trajectory": "trajectory from its initial state",
}
_LIKELIHOODS = {
    "positive": "a binomial likelihood for the numbers positive",
    "prevalence": "the binomial kernel of a survey with the same standard error for published shares",
    "cases": "a negative binomial likelihood for cases",
    "count": "a negative binomial likelihood for counts",
}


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
    likelihoods = listed(_LIKELIHOODS[kind] for kind in problem.kinds)
    adjusted = {
        "imperfect tests": any(row.sensitivity or row.specificity for row in rows)
        or {"sensitivity", "specificity"} & problem.observation.keys(),
        "pooled samples" + (", with a beta prevalence behind them" if problem.has_clustered_pools else ""): any(
            row.pool_size for row in rows
        ),
        "age, by following a birth cohort": any(row.age_min is not None for row in rows),
        "under-reporting": any(row.reporting for row in rows) or "reporting" in problem.observation,
    }
    is_beta_binomial = problem.is_clustered and not problem.has_clustered_pools
    sampler, found = summary["sampler"], summary["diagnostics"]
    sentences = [
        f"We fitted the {_REGIMES[problem.regime]} of a compartmental model (“{model.title}”) to {len(rows)} "
        f"observation{'s' * (len(rows) > 1)}, "
        f"with {likelihoods.replace('a binomial', 'a beta-binomial') if is_beta_binomial else likelihoods}.",
        f"We allowed for {listed(name for name, used in adjusted.items() if used)}." * any(adjusted.values()),
        "R0 is the host-to-host reproduction number"
        + (
            ", as Wang and Zhao (2008) define it for seasonal models."
            if model.period
            else ", the spectral radius of the next-generation matrix."
        ),
        f"We gave {'the typical site’s ' * problem.is_pooled}{problem.sampled_r0} the prior "
        f"{problem.r0_prior}, and solved for {problem.study.scale}." * bool(problem.sampled_r0),
        "The sites' R0 were partly pooled, on a log scale." * problem.is_pooled,
        f"The model was solved by {summary['solver']['method']}"
        + (", and every draw was checked against an adaptive solver." if "checked_draws" in summary["solver"] else "."),
        f"We ran {sampler['chains']} chains of the No-U-Turn sampler, each with {sampler['tune']:,} tuning "
        f"steps and {sampler['draws']:,} draws "
        f"(seed {summary['seed']}; target acceptance {sampler['target_accept']}).",
        f"The largest R-hat was {found['max_r_hat']:.3f}, the smallest bulk effective sample size "
        f"{found['min_ess_bulk']:,.0f}, and there were no divergences."
        if summary["converged"]
        else "The fit did not converge.",
        "Intervals are central 95% credible intervals. Partial rank correlations used a Latin hypercube over "
        "each parameter's posterior draws.",
        f"The data for {listed(problem.provisional)} are provisional." * bool(problem.provisional),
        f"We used {software}.",
    ]
    yield " ".join(filter(None, sentences))
