"""How a file states its strata, and what is refused."""

import pytest

import wormfit
from examples import case, with_text
from wormfit.errors import InputError
from wormfit.spec.expressions import algebra
from wormfit.spec.strata.levels import Stratum, age_label

CONTACTS = "value = [[2, 1, 1], [0.5, 6, 1], [0.2, 0.4, 1.5]]"
FORCE = "mix(contacts, I / (S + I))"


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("ages", (CONTACTS, "value = [[2, 1, 1], [0.5, 6], [1, 1, 1]]"), ["contacts.value, at 5-14", "got 2 values"]),
        ("ages", (CONTACTS, "value = [2, 1, 1]"), ["contacts.value", "3 of age by 3 of age"]),
        ("ages", ("[110, 170, 700]", "[110, 170]"), ["initial.S", "0-4, 5-14 and 15+"]),
        ("ages", ("beta = 0.3", "beta = [1, 2, 3]"), ["parameters.beta", "name the strata"]),
        ("ages", (FORCE, "contacts * I"), ["flows[4]", "mix(C, x)", "along"]),
        ("ages", (FORCE, "sum(contacts * I, age)"), ["flows[4]", "two things"]),
        ("ages", (FORCE, "sum(S * I[age = '0-14'])"), ["flows[4]", "two things"]),
        ("ages", (FORCE, "sum(I, herd)"), ["flows[4]", "unknown stratum 'herd'"]),
        ("ages", (FORCE, "I[age = '5-9']"), ["flows[4]", "'5-9' do not fall on the breaks"]),
        ("ages", (FORCE, "(S * I)[age = '0-14']"), ["flows[4]", "added or averaged"]),
        ("ages", (FORCE, "share(age) * I"), ["share(age) is not known", "mortality"]),
        ("ages", (FORCE, "mix(beta, I)"), ["needs a matrix"]),
        ("ages", ("[0, 5, 15]", "[0, 15, 5]"), ["strata.age.breaks", "rising"]),
        ("ages", ("[0, 5, 15]", str(list(range(3001)))), ["6,002", "limit is 6,000"]),
        ("ages", ('scale = "beta"', 'scale = "contacts"'), ["fit.scale", "each level"]),
        ("ages", ('reach = "coverage"', 'reach = "cover"'), ["events.treatment.reach", "coverage"]),
        ("ages", '[measures.x]\nshare = "I / 1000"', ["measures.x", "added or averaged"]),
        ("patches", ("hill = 0.3", "hil = 0.3"), ["wetness.value", "unknown level 'hil'", "Did you mean 'hill'"]),
        ("patches", (", yard = 0.45", ""), ["wetness.value", "no value for yard"]),
        ("patches", ('"travel * S"', '"0.1 * S"'), ["flows[3]", "to which level"]),
        ("patches", ('to = "S", along = "herd",', 'to = "S",'), ["flows[3]", "along"]),
        ("patches", ('{ from = "I", to = "S", rate = "clearing * I" }', '{ to = "S", rate = 3 }'), ["which it enters"]),
        ("patches", ('"hill", "yard"]', '"hill", "hill"]'), ["strata.herd.levels", "twice"]),
        ("worms", ('over = "age", ', ""), ["flows[3]", 'over = "age"', "share(age)"]),
        ("worms", ('"sigma * exposure * L"', '"sigma * L"'), ["flows[1]", "which it enters"]),
        ("worms", ('{ from = "M", rate', '{ from = "M", over = "age", rate'), ["flows[2].over", "nothing to add"]),
        ("worms", (", mortality = 0.02", ""), ["populations.people", "mortality"]),
        ("worms", ("means = true", ""), ["populations.people", "means = true"]),
        ("worms", ('"10-19"', '"10-18"'), ["exposure.value", "do not fall on the breaks"]),
        ("worms", ('"20+"', '"15+"'), ["exposure.value", "two values for 15-19"]),
    ],
)
def test_a_fault_in_the_use_of_strata_is_named(name, change, words, write):
    with pytest.raises(InputError) as refusal:
        wormfit.load_model(write("m.toml", with_text(f"strata/{name}.toml", change)))
    assert all(word in str(refusal.value) for word in words), refusal.value


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("sum(I)", 20),
        ("I[age = '5-14']", 8),
        ("I[5+]", 19),
        ("sum(I[age = '5+'] * 2)", 38),
        ("(I / (S + I))[age = '0-14']", 9 / 289),
        ("mix(contacts, I)[5-14]", 0.5 + 48 + 11),
        ("contacts[5-14, 0-4]", 0.5),
        ("sum(contacts[age = '15+'] * I)", 0.2 + 3.2 + 16.5),
        ("sum(contacts)", 13.6),
    ],
)
def test_a_sum_or_a_pick_of_levels_has_its_value(expression, value, write):
    text = with_text("strata/ages.toml", f'[derived]\nx = "{expression}"')
    model = wormfit.load_model(write("m.toml", text))
    assert algebra.evaluate(model.expanded["x"], model.values | model.start) == pytest.approx(value)


@pytest.mark.parametrize(
    "content",
    [
        "2,1,1\n0.5,6,1\n0.2,0.4,1.5\n",
        "age,0-4,5-14,15+\n0-4,2,1,1\n5-14,0.5,6,1\n15+,0.2,0.4,1.5\n",
        ",15+,5-14,0-4\n5-14,1,6,0.5\n15+,1.5,0.4,0.2\n0-4,1,1,2\n",
        "0-4,5-14,15+\n2,1,1\n0.5,6,1\n0.2,0.4,1.5\n",
        '"0-4";"5-14";"15+"\n"0-4";2;1;1\n"5-14";0,5;6;1\n"15+";0,2;0,4;1,5\n',
        "to,from,value\n0-4,0-4,2\n5-14,0-4,1\n15+,0-4,1\n0-4,5-14,0.5\n5-14,5-14,6\n15+,5-14,1\n0-4,15+,0.2\n5-14,15+,0.4\n15+,15+,1.5",
    ],
)
def test_a_matrix_is_read_from_a_file_in_any_layout(content, write):
    write("contacts.csv", content)
    model = wormfit.load_model(write("m.toml", with_text("strata/ages.toml", (CONTACTS, 'file = "contacts.csv"'))))
    table, levels = model.tables["contacts"], model.strata["age"].levels
    matrix = [[model.values[table.nodes[row, column]] for column in levels] for row in levels]
    assert matrix == [[2, 1, 1], [0.5, 6, 1], [0.2, 0.4, 1.5]]
    assert "contacts.csv" in [original.name for original in model.originals]


def test_one_file_gives_both_levels_and_their_values(write):
    write("herds.csv", "name,size,wetness\nmarsh,400,1.2\nhill,900,0.3\nyard,700,0.45\n")
    levels = ('levels = ["marsh", "hill", "yard"]', 'file = "herds.csv", column = "name"')
    values = ("value = { marsh = 1.2, hill = 0.3, yard = 0.45 }", 'file = "herds.csv"')
    model = wormfit.load_model(write("m.toml", with_text("strata/patches.toml", levels, values)))
    assert model.values == wormfit.load_model(case("strata/patches.toml")).values


def test_a_blank_in_a_file_is_not_0(write):
    write("c.csv", "age,0-4,5-14,15+\n0-4,2,1,1\n5-14,0.5,,1\n15+,0.2,0.4,1.5\n")
    with pytest.raises(InputError, match=r"c\.csv, row 3, column 3"):
        wormfit.load_model(write("m.toml", with_text("strata/ages.toml", (CONTACTS, 'file = "c.csv"'))))


def test_setting_some_levels_overrides_setting_them_all():
    model = wormfit.load_model(case("strata/worms.toml"), {"exposure[5-19]": 3, "exposure": 2})
    assert [value for name, value in model.values.items() if name.startswith("exposure")] == [2, 3, 3, 2]


def test_setting_only_some_ages_of_an_entry_is_refused():
    with pytest.raises(InputError, match=r"only a part of exposure\[10-19\]"):
        wormfit.load_model(case("strata/worms.toml"), {"exposure[10-14]": 1})


def test_ages_that_are_not_whole_are_labelled_by_their_ends():
    bands = [(0, 0.5), (0.5, 2), (2, 3), (3, float("inf"))]
    assert [age_label(*band) for band in bands] == ["0-0.5", "0.5-2", "2", "3+"]


@pytest.mark.parametrize(
    ("label", "levels"),
    [
        ("0-1", ("0-0.5", "0.5-2")),
        ("<2", ("0-0.5", "0.5-2")),
        ("2-2", ("2",)),
        ("0.5+", ("0.5-2", "2", "3+")),
        ("1-2", ()),
    ],
)
def test_a_range_of_ages_names_the_bands_whose_breaks_it_falls_on(label, levels):
    age = Stratum("age", ("0-0.5", "0.5-2", "2", "3+"), (0, 0.5, 2, 3))
    assert age.matching_levels(label) == levels
