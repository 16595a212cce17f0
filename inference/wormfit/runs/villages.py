"""Sites that hold several villages: the rows of each village, and the default prior for how much villages differ."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

from wormfit.observations.row import Row
from wormfit.spec.priors import read_prior
from wormfit.spec.study import VILLAGE_CLUSTERING, Study
from wormfit.surveys.survey import Survey

DEFAULT_PRIOR = {"dist": "beta", "alpha": 1, "beta": 4}  # the median is 0.16, and 95% of it is below 0.53


def has_several(survey: Survey) -> bool:
    """Return whether any site has counts of positives, and more than one named village."""
    return any(len(survey.villages.get(row.site, ())) > 1 and row.positive is not None for row in survey.rows)


def with_sample_groups(survey: Survey) -> Survey:
    """Give one `sample_group` to the rows of positives from one visit to one village, where there are several."""

    def visit(row: Row) -> Hashable:
        village = survey.village_of.get(row.where)
        if not village or row.positive is None or len(survey.villages.get(row.site, ())) < 2:
            return None
        return village, row.site, row.subject, row.start, row.end, row.time

    counts, rows, numbers = Counter(map(visit, survey.rows)), [], dict[str, dict[Hashable, int]]()
    for row in survey.rows:
        if (key := visit(row)) and counts[key] > 1:
            at_site = numbers.setdefault(row.site, {})
            row = row.with_cells(sample_group=at_site.setdefault(key, len(at_site) + 1))
        rows.append(row)
    return replace(survey, rows=tuple(rows))


def with_default_prior(study: Study) -> Study:
    """Write the default prior into a study that says nothing of `clustering`."""
    is_given = "clustering" in (*study.observation, *study.model.parameters, *study.parameters_among(_columns(study)))
    if is_given or study.village_clustering:
        return study
    document = {**study.document, "priors": {**study.document["priors"], VILLAGE_CLUSTERING: DEFAULT_PRIOR}}
    return replace(study, document=document, village_clustering=read_prior(DEFAULT_PRIOR, study.name))


def _columns(study: Study) -> list[str]:
    return list(next(iter(study.site_values.values()), ()))
