"""Files as they come from the field: each is read rightly, or its cause is named."""

import re
import shlex

import pytest

import wormfit
from examples import case, validation_file

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
COUNTS, CASES, AGES = "examined positive", "start end cases", "age_min age_max"
JANUARY, FEBRUARY = ["2019-01-01", "2019-01-31"], ["2019-02-01", "2019-02-28"]

# A file: the flags that it needs, some of its columns, and their values.
READ = {
    "age-group.csv": ("", AGES, [[0, 4], [5, 9], [10, 14], [60, None]]),
    "age-months.csv": ("", AGES, [[0.5, 1], [1, 2]]),
    "both-sexes.csv": ("", COUNTS, [[100, 30]]),
    "cases-n.csv": ("--column positive=cases", COUNTS, [[50, 12], [80, 8]]),
    "clock-time.csv": ("", "start time", [["2019-03-04", None], ["2019-09-04", None]]),
    "cumulative.csv": ("--column cumulative=total_cases", "cases", [[10], [15], [22]]),
    "dhis2.csv": ("", f"site {CASES}", [["Aldervale", *JANUARY, 4], ["Aldervale", *FEBRUARY, 7]]),
    "espen.csv": (
        "--where 'Method_2=Skin snip'",
        f"site start {AGES} {COUNTS}",
        [["Aldervale", "1998-03-01", 5, 99, 200, 130], ["Birchford", "2015-05-01", 20, 99, 150, 3]],
    ),
    "individual-count.csv": ("--ignore id", "count", [[35], [0], [12]]),
    "individual-n.csv": ("", COUNTS, [[6, 4]]),
    "individual.csv": ("", COUNTS, [[3, 1]]),
    "isoweek.csv": ("", CASES, [["2019-01-28", "2019-02-03", 14], ["2019-02-04", "2019-02-10", 21]]),
    "jan19.csv": ("", CASES, [[*JANUARY, 14], [*FEBRUARY, 21]]),
    "kobo.csv": ("", "start end", [["2021-03-15"] * 2, ["2021-08-20"] * 2]),
    "merged-header.xlsx": ("", COUNTS, [[100, 60], [90, 4]]),
    "merged-pool.xlsx": ("", "pool_size", [[50]] * 3),
    "month-iso.csv": ("", "end", [["2019-01-31"], ["2019-04-30"], ["2019-08-31"]]),
    "n-pct.csv": ("", COUNTS, [[50, 12], [80, 8]]),
    "pandas-dupes.csv": ("--ignore examined.1 --ignore positive.1", COUNTS, [[100, 60]]),
    "parasites.csv": ("--where parasite=Thelazia", COUNTS, [[100, 30]]),
    "pools-tested-flies.csv": ("", f"{COUNTS} pool_size", [[40, 6, 50], [40, 11, 50]]),
    "prev-ci.csv": ("", "prevalence standard_error", [[0.24, pytest.approx(0.13 / 3.92, rel=1e-4)]]),
    "prev-n.csv": ("", COUNTS, [[200, 48]]),
    "quarter.csv": ("", CASES, [["2019-01-01", "2019-03-31", 14], ["2019-04-01", "2019-06-30", 21]]),
    "quoted-semicolon.csv": ("", f"site {COUNTS}", [["Aldeaverde", 50, 12]]),
    "rival-denominators.csv": (
        "--column examined=total --column positive=counts",
        COUNTS,
        [[20, 1], [25, 6], [25, 12]],
    ),
    "same-name.csv": ("", "site", [["Newtown (North)"], ["Newtown (South)"]]),
    "se-sp.csv": ("", "sensitivity specificity", [[0.6, 0.95]]),
    "season-cases.csv": (
        "--interval year-from-july",
        "start end",
        [[f"{x}-07-01", f"{x + 1}-06-30"] for x in range(2008, 2012)],
    ),
    "slash.csv": ("", COUNTS, [[50, 12]]),
    "spanish.csv": ("--model thelaziasis-dogs-foxes", f"population {COUNTS}", [["dogs", 50, 12], ["foxes", 80, 8]]),
    "stacked.csv": ("", f"population {COUNTS}", [["dogs", 50, 12], ["dogs", 60, 9], ["foxes", 80, 4]]),
    "stata-date.csv": ("--date-order stata", "start", [["2019-01-01"]]),
    "two-row-header.csv": (
        "",
        f"end {COUNTS}",
        [["2010-12-31", 100, 60], ["2018-12-31", 110, 5], ["2010-12-31", 90, 40], ["2018-12-31", 95, 3]],
    ),
    "weekly-date.csv": ("--interval week", "end", [["2019-01-13"], ["2019-01-20"], ["2019-01-27"], ["2019-02-03"]]),
    "wide.csv": ("--column cases=numbers", "end cases", [["2017-12-31", 40], ["2018-12-31", 31], ["2019-12-31", 12]]),
    "year-week.csv": ("", "start", [["2018-12-31"], ["2019-01-07"], ["2019-01-14"]]),
    "zero-examined.csv": ("", COUNTS, [[50, 12]]),
}
REFUSED = {"null-site.csv": "missing name", "pool-blank.csv": "a blank is not 1", "uncalculated.xlsx": "formula"}


def picked(outcome, columns):
    """Return these columns of each row that a successful command printed."""
    assert outcome.status == 0, outcome.err
    return [[row.get(column) for column in columns.split()] for row in outcome.json]


@pytest.mark.parametrize("path", sorted(case("files").iterdir()), ids=lambda path: path.name)
def test_each_file_is_read_or_names_its_cause(cli, path):
    if path.name in REFUSED:
        refused = cli("check", path)
        assert refused.status == 2 and REFUSED[path.name] in refused.err
        return
    flags, columns, values = READ[path.name]
    if flags and not flags.startswith("--model"):
        refused = cli("fit", "thelaziasis", path, "--out", "run")
        assert refused.status == 2 and re.sub(r" --column .*", "", flags) in refused.err
    read = cli("check", path, *shlex.split(flags), "--json", "--out", "tidy.csv")
    assert picked(read, columns) == values
    assert cli("check", "tidy.csv", "--json").json == read.json


@pytest.mark.parametrize(
    ("text", "flags", "columns", "values"),
    [
        ("Place,Seen,Sick\n#loc+name,#affected+tested,#affected+infected\na,9,1", "", f"site {COUNTS}", [["a", 9, 1]]),
        (
            "site,examined,,positive,\n,2010,2018,2010,2018\na,9,8,2,1",
            "",
            f"end {COUNTS}",
            [["2010-12-31", 9, 2], ["2018-12-31", 8, 1]],
        ),
        ("site,n_2010,pos_2010,n_2018,pos_2018\na,9,2,,\nb,7,1,8,3", "", COUNTS, [[9, 2], [7, 1], [8, 3]]),
        (
            "Dogs examined,Dogs positive,Foxes examined,Foxes positive\n9,2,8,1",
            "",
            f"population {COUNTS}",
            [["dogs", 9, 2], ["foxes", 8, 1]],
        ),
        (
            "examined,positive,males examined,males positive,females examined,females positive\n9,3,5,2,4,1",
            "",
            COUNTS,
            [[9, 3]],
        ),
        (
            "site,n,positive\nNorth\na,9,1\nSouth\nb,8,2\nSource: our own survey",
            "--where title=South",
            COUNTS,
            [[8, 2]],
        ),
        (
            "site,n,pos\na,9,1\nb,8,2\nNorth total,17,3\nc,5,1\nSouth total,5,1\nTOTAL,22,4",
            "",
            "site",
            [["a"], ["b"], ["c"]],
        ),
        ("year,n,pos\n2010,9,1\n2011,8,2\n,17,3", "", COUNTS, [[9, 1], [8, 2]]),
        ("age,n,pos\nunder 5,9,1\n5 to 9 years,8,2\n>9,7,3\nAll ages,24,6", "", AGES, [[0, 4], [5, 9], [10, None]]),
        ("edad,n,positivos\n6-11 meses,9,1\n1-4 años,8,2\n5 y más,7,3", "", AGES, [[0.5, 1], [1, 5], [5, None]]),
        ("age (months),n,pos\n12-23,9,1", "", AGES, [[1, pytest.approx(2)]]),
        ('age,n,pos\n"(0,5]",9,1\n"(5,10]",8,2', "", AGES, [[1, 6], [6, 11]]),
        ("age,result\n4.2,oui\n4.9,non\n7.5,oui\n7,douteux", "", f"{AGES} {COUNTS}", [[4, 4, 2, 1], [7, 7, 1, 1]]),
        ("id,sex,weight,result\n1,m,9.1,+\n2,f,7.5,-\n3,f,8,-", "", COUNTS, [[3, 1]]),
        ("pool,pool_size,result\n1,50,pos\n2,50,neg\n3,20,neg", "", f"{COUNTS} pool_size", [[2, 1, 50], [1, 0, 20]]),
        ("site,positive,negative\na,3,7", "", COUNTS, [[10, 3]]),
        ("Farm,Ewes tested,Positive\na,9,2", "", COUNTS, [[9, 2]]),
        ("Children examined,Prevalence (%)\n60,50", "", COUNTS, [[60, 30]]),
        ("n,pos,Date sampled,Dog age\n9,2,2019-03-04,1-4", "", f"start {AGES}", [["2019-03-04", 1, 4]]),
        ("n,pos,Test Se,Diagnostic specificity\n9,2,0.8,0.9", "", "sensitivity specificity", [[0.8, 0.9]]),
        ("Dog ID,ELISA result\n1,pos\n2,neg\n3,neg", "", COUNTS, [[3, 1]]),
        ("site,n,pos,Mean age,Year published,Entry date\na,9,2,4.5,2001,2019-03-04", "", COUNTS, [[9, 2]]),
        ("site,prevalence\na,24% (12/50)", "", COUNTS, [[50, 12]]),
        ("site,n,positive % (n)\na,50,24.0 (12)", "", COUNTS, [[50, 12]]),
        (
            "site;Prévalence % (IC 95%)\na;0,8 (0,4-1,2)",
            "",
            "prevalence standard_error",
            [[0.008, pytest.approx(0.008 / 3.92, rel=1e-4)]],
        ),
        ("n,pos,Sensitivity (%),Specificity (%)\n9,1,80,99.5", "", "sensitivity specificity", [[0.8, 0.995]]),
        (
            "Data,Period,Organisation unit,Value\nExamined,2019Q1,a,9\nPositive,2019Q1,a,2",
            "",
            f"site end {COUNTS}",
            [["a", "2019-03-31", 9, 2]],
        ),
        (
            "SubmissionDate,visit-date,visit-village,dogs-examined,dogs-positive,meta-instanceID,KEY\n2022-01-05T10:00:00Z,2021-03-15,a,9,2,uuid:1,uuid:1",
            "",
            f"site start {COUNTS}",
            [["a", "2021-03-15", 9, 2]],
        ),
        (
            "district,n,pos,population\nNorth,9,1,12000\nSouth,8,2,9000",
            "",
            "site population",
            [["North", None], ["South", None]],
        ),
        (
            "site,lat,lon,n,pos\na,8.0,1.0,9,1\na,9.5,1.0,8,2",
            "--assume same-name=different-places",
            "site",
            [["a (8.00, 1.00)"], ["a (9.50, 1.00)"]],
        ),
        ("site,method,sens,n,pos\na,snip,0.7,9,1\na,PCR,0.95,9,2", "", "sensitivity", [[0.7], [0.95]]),
        ("herd,vet,notes,mean_epg,n,pos\n1,A,wet,3.5,9,1\n2,B,,0.5,9,2", "", COUNTS, [[9, 1], [9, 2]]),
        ("Week ending,cases\n2019-01-13,4\n2019-01-20,2", "", "start", [["2019-01-07"], ["2019-01-14"]]),
        ("date,cases\n2019-01-01,4\n2019-02-01,2", "", "start end", [JANUARY, FEBRUARY]),
        ("year,epi week,cases\n2019,1,4", "", "start end", [["2018-12-30", "2019-01-05"]]),
        ("anno,mese,casi\n2019,gennaio,4\n2019,feb,2", "", "start end", [JANUARY, FEBRUARY]),
        (
            "site,year,n,pos\na,2010,9,1\nb,2011,8,2\nc,2012,7,3",
            "--where year=2010 --where year=2012",
            "site",
            [["a"], ["c"]],
        ),
    ],
)
def test_each_layout_gives_its_rows(cli, write, text, flags, columns, values):
    assert picked(cli("check", write("s.csv", text), *shlex.split(flags), "--json"), columns) == values


@pytest.mark.parametrize(
    ("cell", "start", "end"),
    [
        ("2020-W53", "2020-12-28", "2021-01-03"),
        ("Week 5 2019-01-28 - 2019-02-03", "2019-01-28", "2019-02-03"),
        ("2019SunW2", "2019-01-06", "2019-01-12"),
        ("2019S2", "2019-07-01", "2019-12-31"),
        ("201902B", "2019-03-01", "2019-04-30"),
        ("2019July", "2019-07-01", "2020-06-30"),
        ("January - March 2019", "2019-01-01", "2019-03-31"),
        ("Nov-Feb 2019", "2018-11-01", "2019-02-28"),
        ("2º trimestre 2019", "2019-04-01", "2019-06-30"),
        ("14 de março de 2019", "2019-03-14", "2019-03-14"),
        ("14/05/98", "1998-05-14", "1998-05-14"),
        ("2011-2016", "2011-01-01", "2016-12-31"),
    ],
)
def test_each_way_of_writing_a_period_gives_its_days(cli, write, cell, start, end):
    assert picked(cli("check", write("s.csv", f"period,n,pos\n{cell},9,1"), "--json"), "start end") == [[start, end]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("site,breed,n,pos\na,x,9,1\na,y,8,2", "--where breed=x"),
        ("Males examined,Females examined,Positive\n30,30,4", "--column 'examined=Males examined'"),
        ("Year,People screened,Cases\n2019,300,4", "--column positive=Cases"),
        ("n,pos,Assumed ELISA sensitivity\n9,2,0.8", "--column 'sensitivity=Assumed ELISA sensitivity'"),
        ("n,pos,Samples per pool\n9,2,5", "--column 'pool_size=Samples per pool'"),
        ("Baseline examined,Baseline positive,Later examined,Later positive\n9,5,8,1", "--where group=Baseline"),
        ("n,Prevalence (‰)\n6000,25", "no column `positive`"),
        ("Year,Cases (thousands)\n2018,25", "no column holds an observation"),
        ("Lamb,log epg\n1,2\n2,3", "no column holds an observation"),
        ("n,pos,Estimated age\n9,2,1-4", "--column 'age=Estimated age'"),
        ("id,Necropsy date,result\n1,2011-03-04,pos\n2,2019-03-04,neg", "--column 'date=Necropsy date'"),
        ("site,sex,n,pos\na,m,9,1\na,f,8,2", "--ignore sex"),
        ("day,n,pos\n1,9,1\n2,8,2", "--column time=day"),
        ("id,worm,result\n1,x,pos\n1,y,neg", "--where worm=x"),
        ("site,males examined,males positive,females examined,females positive\na,5,2,4,1", "--ignore group"),
        ("date,cases\n2019-01-03,4\n2019-01-20,2", "--interval"),
        ("time,n,pos\n2018,9,1\n2019,8,2", "--column year=time"),
        ("site,n,positive\na,50,12 (42%)", "do not agree"),
        ("age,n,pos\n05-Sep,9,1", "spreadsheet turns"),
        ("age,n,pos\nadult,9,1", "--ignore age"),
        ("year,week,cases\n2019,53,1", "no week 53"),
        ("site,pools,positive\na,9,1", "how many each holds"),
        ("site,result\na,pos\na,neg\na,2", "not its result"),
        ("year,n,pos\n2019.5,9,1", "decimal part"),
    ],
)
def test_what_could_change_the_answer_stops_it(cli, write, text, words):
    refused = cli("check", write("s.csv", text))
    assert refused.status == 2 and words in refused.err, refused.err


def test_espen_ghana_asks_only_about_three_totals():
    with pytest.raises(wormfit.InputError, match="rows 770, 978 and 1053"):
        wormfit.check(validation_file("espen-ghana.csv"))
    rows = wormfit.check(validation_file("espen-ghana.csv"), assume={"totals": "keep"})
    assert (len(rows), rows["examined"].sum(), rows["positive"].sum()) == (1148, 199_393, 40_908)
    assert {"Fawomang (Pru)", "Fawomang (Banda)"} < set(rows["site"]) and rows["start"].notna().all()


def test_espen_ethiopia_asks_which_method():
    path = validation_file("espen-ethiopia.csv")
    with pytest.raises(wormfit.InputError, match=r"where={'Method_2': 'Nodule palpation'}"):
        wormfit.check(path)
    both = [wormfit.check(path, where={"Method_1": method}) for method in ("Clinical", "Parasitological")]
    assert sum(rows["positive"].sum() for rows in both) == 6938


def test_rdata_gives_the_rows_of_its_csv():
    assert wormfit.check(validation_file("chagas2012.RData")).equals(
        wormfit.check(validation_file("chagas-by-age.csv"))
    )
