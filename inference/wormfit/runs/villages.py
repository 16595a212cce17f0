"""Sites that hold several villages: the rows of each village, and the default prior for how much villages differ."""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace

from wormfit.observations.row import Row
from wormfit.spec.priors import read_prior
from wormfit.spec.study import VILLAGE_CLUSTERING, Study
from wormfit.surveys.notation import headings
from wormfit.surveys.options import Options
from wormfit.surveys.survey import Survey, site_key

DEFAULT_PRIOR = {"dist": "beta", "alpha": 1, "beta": 4}  # the median is 0.16, and 95% of it is below 0.53


def has_several(survey: Survey) -> bool:
    """Return whether any site has counts of positives, and more than one named village."""
    return any(len(survey.villages.get(row.site, ())) > 1 and row.positive is not None for row in survey.rows)


def read_by_village(read: Callable[[Options], Survey], options: Options) -> Survey:
    """Read a survey so that single hosts are added up by village, and a village's rows of one visit are marked.

    The reader keeps rows of different sources apart, so the survey is read again with its villages as the sources.
    """
    survey = read(options)
    unread = (heading for heading, read_as in survey.understood.items() if read_as == "not used")
    columns = [x for x in unread if (meaning := headings.meaning(x)) and meaning.column == "site"]
    if not (columns and has_several(survey)) or columns[0] in options.ignored:
        return survey
    by_village = read(replace(options, columns={**options.columns, "source": columns[0]}))

    def visit(row: Row) -> Hashable:
        is_known = row.source and row.positive is not None and len(survey.villages.get(row.site, ())) > 1
        return is_known and (site_key(str(row.source)), row.site, row.subject, row.start, row.end, row.time)

    counts, sources = Counter(map(visit, by_village.rows)), {row.where: row.source for row in survey.rows}
    rows, numbers = [], dict[str, dict[Hashable, int]]()
    for row in by_village.rows:
        if (key := visit(row)) and counts[key] > 1:
            at_site = numbers.setdefault(row.site, {})
            row = row.with_cells(sample_group=at_site.setdefault(key, len(at_site) + 1))
        rows.append(replace(row, source=sources.get(row.where)))
    reading = survey.reading if len(rows) == len(survey.rows) else f"{survey.reading} Hosts are added up by village."
    return replace(survey, rows=tuple(rows), reading=reading)


def with_default_prior(study: Study) -> Study:
    """Write the default prior into a study that says nothing of `clustering`."""
    is_given = "clustering" in (*study.observation, *study.model.parameters, *study.parameters_among(_columns(study)))
    if is_given or study.village_clustering:
        return study
    document = {**study.document, "priors": {**study.document["priors"], VILLAGE_CLUSTERING: DEFAULT_PRIOR}}
    return replace(study, document=document, village_clustering=read_prior(DEFAULT_PRIOR, study.name))


def _columns(study: Study) -> list[str]:
    return list(next(iter(study.site_values.values()), ()))
