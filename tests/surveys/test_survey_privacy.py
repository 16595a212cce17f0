"""Nothing that a survey keeps names an individual, or holds an unused cell or a dropped row."""

import pytest

from examples import case
from wormfit.surveys.options import Options
from wormfit.surveys.reader import read_survey


def storable_text(survey):
    """Return, as text, everything of a survey that may be stored."""
    return repr((survey.rows, survey.reading, survey.spoilt, survey.areas)).casefold()


def test_no_pupil_is_named():
    survey = read_survey(case("inputs/personal/pupils.csv"), Options(where={"consent": "yes"}, ignore=["phone"]))
    assert [(row.examined, row.positive) for row in survey.rows] == [(4, 2)]
    assert not any(word in storable_text(survey) for word in ("alpha", "bravo", "charlie", "000000", "withdrawn"))


@pytest.mark.parametrize(
    ("text", "options", "formulas"),
    [
        ("child,slide,eggs,note\nSecret A,secret-1,3,secret's twin\nSecret A,secret-2,4,", {}, {}),
        ("name,result,comment\nSecret A,pos,provisional for Secret A\nSecret B,neg,", {}, {}),
        ("name,result\nSecret A,pos\nSecret B,neg", {"where": {"name": "Secret A"}}, {}),
        ("pupil_name,result\nSecret A,pos\nSecret A,neg\nSecret B,neg", {}, {"pupil_name": True}),
        ("site,n,pos,exclude\na,9,1,no\nSecret,9,2,yes", {}, {}),
        ("site,n,pos\na,90,41\nb,80,32\nSecret,170,73\n", {"assume": {"totals": "drop"}}, {}),
        ("Secret title\nsite,n,pos\na,9,1\nb,9,ask Secret A\nNote: secret", {}, {}),
    ],
)
def test_no_marked_cell_is_kept(write, text, options, formulas):
    survey = read_survey(write("s.csv", text), Options(**options), by_site=True, formula_columns=formulas)
    assert survey.rows and "secret" not in storable_text(survey)


def test_a_host_has_one_number_in_all_of_a_studys_files(write):
    texts, numbers = ["tag,slide,eggs\nx,a,1\ny,a,2\nx,b,3", "tag,slide,eggs\nz,a,1\nY,a,2\nz,b,3"], {}
    surveys = [read_survey(write("s.csv", text), individuals=numbers) for text in texts]
    assert [[row.individual for row in survey.rows] for survey in surveys] == [["1", "2", "1"], ["3", "2", "3"]]
