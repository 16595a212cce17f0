"""Lists with no header, free remarks, villages within a site, and a study's offers."""

import pytest

import wormfit
from wormfit.assembly.inputs import REVISION
from wormfit.runs import inputs
from wormfit.store import stored_inputs
from wormfit.surveys.options import Options


@pytest.fixture
def table(write):
    """Write a table whose lines are separated by bars."""
    return lambda text, name="s.csv": write(name, text.replace("|", "\n"))


def gathered(survey, **options):
    return inputs.of_model("roundworm", survey, {}, Options(**options))


def counts(survey_inputs):
    return [(row.examined, row.positive) for row in survey_inputs.rows]


@pytest.mark.parametrize(
    "text",
    [
        "Amy Marker,0712345678,pos|Bo,0712345679,neg|Cy,0712345670,neg|Di,0712345671,pos",
        "Amy Marker,ID-01,no,Positive|Bo,ID-02,yes,Negative|Cy,ID-03,yes,Negative",
        "Amy Marker,child,infected|Bo,child,uninfected|Cy,adult,infected",
        "Amy Marker,F,yes|Bo,M,no|Cy,F,yes",
    ],
)
def test_a_list_with_no_header_is_refused(table, text):
    with pytest.raises(wormfit.InputError, match="no header"):
        wormfit.check(table(text))


@pytest.mark.parametrize(
    "text", ["name,positive|A,positive|B,negative", "dog,infected|A,pos|B,neg", "who,pos|A,yes|B,no", "pos|1|0"]
)
def test_a_heading_may_be_the_word_for_a_result(table, text):
    assert counts(gathered(table(text))) == [(2, 1)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("village,name,examined,positive,notes|Hill,A,1,1,Amy Marker HIV|Hill,B,1,0,", {}),
        ("village,name,examined,positive,note,source|Hill,A,1,1,Amy Marker,Marker|Hill,B,1,0,,", {}),
        ("village,household,examined,positive,comments|Hill,1,5,1,Mrs Marker 0712345678|Hill,2,4,0,", {}),
        ("village,examined,positive,reference|Hill,50,1,Mrs Marker", {}),
        ("village,name,result,Source|Hill,A,pos,Mrs Marker|Hill,B,neg,Mrs Marker", {}),
        ("child,eggs,source|A,1,Mrs Marker|B,0,", {}),
        ("onset,note,source|2020-01-06,Amy Marker,Marker|2020-01-14,Bo Marker,Marker", {"interval": "week"}),
    ],
)
def test_free_remarks_are_not_stored(table, text, options):
    assert "Marker" not in wormfit.check(table(text), **options).to_csv()
    if not options and "eggs" not in text:
        survey_inputs = gathered(table(text))
        assert "Marker" not in repr(
            (stored_inputs.file_texts(survey_inputs, survey_inputs.rows), survey_inputs.reading)
        )


def test_a_source_and_a_note_of_several_hosts_are_kept(table):
    (row,) = gathered(table("examined,positive,source,note|50,9,Table 2,Provisional counts")).rows
    assert (row.source, row.note) == ("Table 2", "Provisional counts")


def test_other_comments_keep_only_the_mark_of_a_provisional_row_unless_they_are_named(table):
    survey = table("examined,positive,comments|50,9,provisional says Amy")
    assert gathered(survey).rows[0].note == "Provisional"
    assert gathered(survey, columns={"note": "comments"}).rows[0].note == "provisional says Amy"


def test_a_stored_table_keeps_its_notes(table):
    stored = table("examined,positive,note,row|1,1,as fitted,1")
    assert gathered(stored, is_stored=True).rows[0].note == "as fitted"


def test_like_hosts_in_two_files_are_no_repeat(table, write):
    table("examined,positive,source|1,0,a|1,1,b", "a.csv")
    table("examined,positive,source|1,0,c", "b.csv")
    assert len(inputs.of_study(write("s.toml", "model = 'roundworm'\nsurveys = ['a.csv', 'b.csv']"), {}).rows) == 3
    with pytest.raises(wormfit.InputError):
        inputs.of_study(write("s.toml", "model = 'roundworm'\nsurveys = ['b.csv', 'b.csv']"), {})


CLUSTER_HEADINGS = ["village", "Cluster", "cluster_id", "Village ID", "village_code", "school_id"]


@pytest.mark.parametrize("heading", CLUSTER_HEADINGS)
def test_counts_by_cluster_get_the_prior_of_clustering(table, heading):
    survey_inputs = gathered(
        table(f"District,{heading},n,pos|K,Hill,100,2|K,Ford,100,60"), columns={"site": "District"}
    )
    assert survey_inputs.study.villages == {"K": 2} and "clustering" in survey_inputs.problem().space.priors


@pytest.mark.parametrize("heading", CLUSTER_HEADINGS)
def test_individuals_by_cluster_keep_the_prior_of_clustering_when_stored(table, write, heading):
    survey_inputs = gathered(table(f"District,{heading},result|K,1,pos|K,1,neg|K,2,neg"), columns={"site": "District"})
    paths = {
        name: write(name, text) for name, text in stored_inputs.file_texts(survey_inputs, survey_inputs.rows).items()
    }
    stored = stored_inputs.read_study(paths["study.toml"], REVISION)
    assert counts(stored) == [(2, 1), (1, 0)] and "clustering" in stored.problem().space.priors
    assert "2 rows" in survey_inputs.reading[0]


def test_villages_of_a_site_read_without_a_question(table):
    survey_inputs = gathered(table("site,village,Examined,Positive|A,Hill,100,2|A,Ford,100,60"))
    assert counts(survey_inputs) == [(100, 2), (100, 60)] and "clustering" in survey_inputs.problem().space.priors


def test_spellings_of_a_village_are_one(table):
    assert list(wormfit.check(table("site,village,result|A,Hill,pos|A,hill,neg|A,Ford,neg"))["examined"]) == [2, 1]


def test_ignored_villages_are_one_sample(table):
    survey = table("District,Village,result|K,Hill,pos|K,Hill,neg|K,Ford,neg")
    survey_inputs = gathered(survey, columns={"site": "District"}, ignore=["Village"])
    assert counts(survey_inputs) == [(3, 1)] and "clustering" not in survey_inputs.problem().space.priors


def test_a_studys_survey_is_offered_keys(table, write):
    table("site,examined,positive|A,50,12|A,50,12")
    with pytest.raises(wormfit.InputError, match=r'with assume = \{ repeats = "keep" \}'):
        inputs.of_study(write("s.toml", "model = 'roundworm'\nsurveys = ['s.csv']"), {})


def test_a_studys_site_values_are_offered_keys(table, write):
    table("site,examined,positive|A,50,12")
    table("site,size,sensitivty|A,500,0.9", "v.csv")
    with pytest.raises(wormfit.InputError, match=r"ith (columns|ignore) = ") as refusal:
        inputs.of_study(write("s.toml", "model = 'roundworm'\nsurveys = ['s.csv']\nsite_values = 'v.csv'"), {})
    assert "--site-values-" not in str(refusal.value) and "site_values_" not in str(refusal.value)


def test_spellings_of_a_method_are_one(table):
    text = "site,method,examined,positive|A,Kato-Katz,50,12|B,kato katz,40,3"
    assert counts(gathered(table(text))) == [(50, 12), (40, 3)]
    assert counts(gathered(table(text + "|C,FLOTAC,9,1"), where={"method": "Kato-Katz"})) == [(50, 12), (40, 3)]


def test_doses_that_differ_in_a_decimal_point_are_not_one(table):
    with pytest.raises(wormfit.InputError, match="distinguishes rows"):
        gathered(table("site,treatment,examined,positive|A,1.5 mg,50,12|B,15 mg,40,3"))
