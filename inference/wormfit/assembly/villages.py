"""Sites that hold several villages.

Prevalence differs between the villages of a site. So the rows from one visit to one village are marked as a group that
shares its prevalence, and the size of the differences, `clustering`, gets a default prior.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

from wormfit.observations.row import Row
from wormfit.spec.priors import read_prior
from wormfit.spec.study import VILLAGE_CLUSTERING, Study
from wormfit.surveys.survey import Survey

DEFAULT_PRIOR = {"dist": "beta", "alpha": 1, "beta": 4}  # the median is 0.16, and 95% of it is below 0.53


def has_several_villages(survey: Survey) -> bool:
    """Return whether any site has counts of positives, and more than one named village."""
    return any(len(survey.villages.get(row.site, ())) > 1 and row.positive is not None for row in survey.rows)


def with_sample_groups(survey: Survey) -> Survey:
    """Give one `sample_group` to the rows of positives from one visit to one village, where there are several."""
    visits = [_visit_of(row, survey) for row in survey.rows]
    rows_per_visit = Counter(visits)
    group_numbers: dict[str, dict[Hashable, int]] = {}  # by site and visit, counting from 1 at each site
    rows = []
    for row, visit in zip(survey.rows, visits, strict=True):
        if visit and rows_per_visit[visit] > 1:
            at_site = group_numbers.setdefault(row.site, {})
            row = row.with_cells(sample_group=at_site.setdefault(visit, len(at_site) + 1))
        rows.append(row)
    return replace(survey, rows=tuple(rows))


def _visit_of(row: Row, survey: Survey) -> Hashable:
    """Return a key that is equal for the rows of one visit to a village, or None if the row needs no group."""
    village = survey.village_of.get(row.where)
    if not village or row.positive is None or len(survey.villages.get(row.site, ())) < 2:
        return None
    return village, row.site, row.subject, row.start, row.end, row.time


def with_default_prior(study: Study) -> Study:
    """Write the default prior into a study that says nothing of `clustering`."""
    site_columns = list(next(iter(study.site_values.values()), ()))
    is_stated = "clustering" in (*study.observation, *study.model.parameters, *study.parameters_among(site_columns))
    if is_stated or study.village_clustering:
        return study
    document = {**study.document, "priors": {**study.document["priors"], VILLAGE_CLUSTERING: DEFAULT_PRIOR}}
    return replace(study, document=document, village_clustering=read_prior(DEFAULT_PRIOR, study.name))
