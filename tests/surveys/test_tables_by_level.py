"""Contact matrices, movements and values by level, as people save them."""

import io
import tomllib

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import case
from wormfit.spec.documents import with_full_parameters
from wormfit.spec.strata.rebanding import with_each_band_stated

LIFE = 18262.5  # days
TRADE = [[0, 0.3], [0.1, 0]]


def matrix_of(model, name):
    """Return a parameter's values by two strata as an array."""
    table = model.tables[name]
    down, across = table.dims.values()
    return np.array([[model.values[table.nodes[a, b]] for b in across] for a in down])


def model_of(folder, **changes):
    """Return a case's model as a dict, with other strata or parameters."""
    document = tomllib.loads(case(f"inputs/{folder}/model.toml").read_text())
    for name, entry in changes.items():
        document["strata" if name in document["strata"] else "parameters"][name] = entry
    return document


def by_age(breaks, **entry):
    """Return a model with these bands of age, and this entry for its contacts."""
    return model_of(
        "matrix-finer-bands", age={"breaks": breaks, "ageing": "rate"}, contacts={"by": ["age", "age"], **entry}
    )


def by_herd(levels=("marsh", "hill"), **entry):
    """Return a model with these herds, and this entry for the trade between them."""
    changes = {"herd": {"levels": list(levels)}, "risk": {"by": "herd", "value": [0.2, 0.02, 0.1, 0.05][: len(levels)]}}
    return model_of("long-table-direction", trade={"by": ["herd", "herd"], **entry}, **changes)


def settled_hosts(breaks):
    """Return the hosts in each band of age at equilibrium, per birth."""
    ageing = np.append(1 / (365.25 * np.diff(breaks)), 0)
    return np.linalg.solve(np.diag(ageing + 1 / LIFE) - np.diag(ageing[:-1], -1), np.eye(len(breaks))[0])


def r0_of_contacts(contacts, breaks):
    """Compute the R0 of the model by age from its next-generation matrix, without wormfit."""
    hosts, ageing = settled_hosts(breaks), np.append(1 / (365.25 * np.diff(breaks)), 0)
    leaving = np.diag(ageing + 1 / LIFE + 1 / 5) - np.diag(ageing[:-1], -1)
    return max(abs(np.linalg.eigvals(0.03 * hosts[:, None] * contacts / hosts @ np.linalg.inv(leaving))))


def r0_of_trade(trade):
    """Compute the R0 of the model by herd from its next-generation matrix, without wormfit."""
    leaving = np.diag(trade.sum(axis=1) + 1 / 20) - trade.T
    return max(abs(np.linalg.eigvals(np.diag([0.2, 0.02, 0.1, 0.05][: len(trade)]) @ np.linalg.inv(leaving))))


@pytest.mark.parametrize(
    ("folder", "r0"),
    [
        ("matrix-heads-in-text-order", 1.903),
        ("matrix-interval-labels", 1.499),
        ("matrix-in-r-file", 1.499),
        ("matrix-under-a-title", 1.499),
        ("long-table-direction", 0.571),
        ("long-table-numbered-levels", 0.571),
    ],
)
def test_each_saved_matrix_gives_its_r0(folder, r0):
    model = wormfit.load_model(case(f"inputs/{folder}/model.toml"))
    if "age" in model.strata:
        assert r0_of_contacts(matrix_of(model, "contacts"), model.strata["age"].breaks) == pytest.approx(r0, abs=1e-3)
    else:
        assert r0_of_trade(matrix_of(model, "trade")) == pytest.approx(r0, abs=1e-3)


def test_a_matrix_on_wider_bands_is_refused_and_then_converted(cli):
    outcome = cli("r0", case("inputs/matrix-finer-bands/model.toml"))
    assert outcome.status == 2 and "hosts = {" in outcome.err
    breaks = [0, 5, 10, 15, 30, 50]
    file = case("inputs/matrix-finer-bands/contacts.csv")
    model = wormfit.load_model(by_age(breaks, file=file, hosts=settled_hosts(breaks)))
    assert r0_of_contacts(matrix_of(model, "contacts"), breaks) == pytest.approx(1.5, abs=0.005)
    assert wormfit.r0(model)["R0"] == pytest.approx(1.5, abs=0.005)


def test_a_matrix_on_narrower_bands_conserves_contacts():
    labels, hosts = ["0-4", "5-14", "15+"], {"0-4": 100, "5-14": 300, "15+": 600}
    fine = pd.DataFrame([[2, 1, 1], [0.5, 6, 1], [0.2, 0.4, 1.5]], labels, labels)
    with pytest.raises(wormfit.InputError, match="hosts = "):
        wormfit.load_model(by_age([0, 15], value=fine))
    with pytest.raises(wormfit.InputError, match="number of hosts aged 0-4"):
        wormfit.load_model(by_age([0, 15], value=fine, hosts={"0-14": 400, "15+": 600}))
    coarse = matrix_of(wormfit.load_model(by_age([0, 15], value=fine, hosts=hosts)), "contacts")
    assert coarse == pytest.approx(np.array([[(300 + 1950) / 400, 1], [0.6, 1.5]]))


def test_a_stored_model_keeps_its_copied_cells():
    wide = {"[0,15)": {"[0,15)": 8, "15+": 4}, "15+": {"0-14": 2, "15+": 6}}
    stored = with_full_parameters(by_age([0, 5, 15], value=wide))
    with pytest.raises(wormfit.InputError, match="each_band = true"):
        wormfit.load_model(stored)
    model = wormfit.load_model(with_each_band_stated(stored, "model.toml"))
    assert matrix_of(model, "contacts").tolist() == [[8, 8, 4], [8, 8, 4], [2, 2, 6]]
    assert model.values == wormfit.load_model(by_age([0, 5, 15], value=wide, each_band=True)).values
    assert model.values["contacts[0-14,0-14]"] == 8
    exact = with_full_parameters(by_age([0, 15], value=wide))
    assert with_each_band_stated(exact, "model.toml") == exact


@pytest.mark.parametrize(
    "content",
    [
        "destination,marsh,hill\nmarsh,0,0.1\nhill,0.3,0",
        "To \\ From,hill,marsh\nmarsh,0.1,0\nhill,0,0.3",
        "from/to,marsh,hill\nmarsh,0,0.3\nhill,0.1,0\nSource: the market's records",
        ",Origin,\n,marsh,hill\nmarsh,0,0.1\nhill,0.3,0",
        "Cattle trade\nYear,2020\n,,\n,,hill,marsh\n,hill,0,0.1\n,marsh,0.3,0",
        "hill,0,0.1\nmarsh,0.3,0",
        '"hill","marsh"\n"1",0,0.1\n"2",0.3,0',
        '"","hill","marsh"\n"1",0,0.1\n"2",0.3,0',
        "Trade\nhill;marsh\nhill;0;0,1\nmarsh;0,3;0",
        "rate,to_herd,from_herd\n0,hill,hill\n0.3,hill,marsh\n0.1,marsh,hill\n0,marsh,marsh",
        ",herd,source herd,rate\n1,hill,hill,0\n2,hill,marsh,0.3\n3,marsh,hill,0.1\n4,marsh,marsh,0",
    ],
)
def test_headings_give_the_direction(content, write):
    assert matrix_of(wormfit.load_model(by_herd(file=write("t.csv", content))), "trade").tolist() == TRADE


@pytest.mark.parametrize(
    ("content", "answer"),
    [
        ("herd_b,herd_a,rate\nhill,hill,0\nhill,marsh,0.3\nmarsh,hill,0.1\nmarsh,marsh,0", "herd_a"),
        ("hill,hill,0\nhill,marsh,0.3\nmarsh,hill,0.1\nmarsh,marsh,0", "column 2"),
        ("Each column is one seller\n,marsh,hill\nmarsh,0,0.1\nhill,0.3,0", "columns"),
    ],
)
def test_an_unstated_direction_is_asked_for_if_it_matters(content, answer, write):
    with pytest.raises(wormfit.InputError, match=f'With columns = {{ from = "{answer}" }}'):
        wormfit.load_model(by_herd(file=write("t.csv", content)))
    model = wormfit.load_model(by_herd(file=write("t.csv", content), columns={"from": answer}))
    assert matrix_of(model, "trade").tolist() == TRADE
    symmetric = wormfit.load_model(by_herd(file=write("t.csv", content.replace("0.3", "0.1"))))
    assert matrix_of(symmetric, "trade").tolist() == [[0, 0.1], [0.1, 0]]


@pytest.mark.parametrize("header", ["hill,yard", "hill"])
def test_a_header_that_does_not_fit_is_not_taken_for_a_title(header, write):
    with pytest.raises(wormfit.InputError, match=r"unknown level 'yard'|only some of the columns"):
        wormfit.load_model(by_herd(file=write("t.csv", f"{header}\nmarsh,0.3,0\nhill,0,0.1")))


@pytest.mark.parametrize("levels", [["marsh", "hill"], [1, 2], [1, 0]])
def test_frames_and_series_go_by_their_labels_and_names(levels):
    plain = pd.DataFrame(TRADE, levels, levels)
    named = plain.rename_axis(index="origin", columns="destination")
    long = named.T.stack().rename("rate").reset_index().iloc[::-1]
    for value in (plain.iloc[::-1], named.T, plain.rename_axis(columns="destination").T, named.T.stack(), long):
        model = wormfit.load_model(by_herd([str(x) for x in levels], value=value))
        assert matrix_of(model, "trade").tolist() == TRADE


def test_a_series_of_initial_values_goes_by_the_names_of_its_index():
    document = by_herd(["1", "2"], value=TRADE)
    document["strata"]["pen"] = {"levels": ["1", "2"]}
    document["populations"]["cattle"]["strata"] = ["herd", "pen"]
    document["flows"] = document["flows"][1:]
    document["initial"]["I"] = pd.Series([7], pd.MultiIndex.from_tuples([(1, 2)], names=["pen", "herd"]))
    assert wormfit.load_model(document).start["I[2,1]"] == 7


def test_levels_and_values_are_read_between_a_title_and_a_footnote(write):
    file = write("h.csv", "Herds of the valley\n\nrisk,herd,size\n0.02,2,90\n0.2,1,40\n* counted in May\n")
    document = model_of("long-table-numbered-levels", herd={"file": file}, risk={"by": "herd", "file": file}, trade=0)
    document["flows"] = document["flows"][:4]
    model = wormfit.load_model(document)
    assert model.strata["herd"].levels == ("2", "1") and model.values["risk[1]"] == 0.2


def test_levels_that_a_workbook_hides_are_asked_about(tmp_path):
    with pd.ExcelWriter(file := tmp_path / "herds.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"herd": ["marsh", "sold", "hill"]}).to_excel(book, sheet_name="herds", index=False)
        book.sheets["herds"].row_dimensions[3].hidden = True
    document = by_herd(value=TRADE)
    document["strata"]["herd"] = {"file": file}
    with pytest.raises(wormfit.InputError, match='hidden-rows" = "drop"'):
        wormfit.load_model(document)
    document["strata"]["herd"]["assume"] = {"hidden-rows": "drop"}
    assert wormfit.load_model(document).strata["herd"].levels == ("marsh", "hill")


def saved_another_way(matrix, labels, headings, rng):
    """Return a matrix as CSV: shuffled, perhaps transposed with its headings, perhaps long, perhaps under a title."""
    frame = pd.DataFrame(matrix, pd.Index(labels, name=headings[0]), pd.Index(labels, name=headings[1]))
    frame = frame.iloc[rng.permutation(len(labels)), rng.permutation(len(labels))]
    frame = frame.T if rng.random() < 0.5 else frame
    text = io.StringIO()
    text.write(str(rng.choice(["", "Table 2\n\n"])))
    marks = {"sep": ";", "decimal": ","} if rng.random() < 0.3 else {}
    if rng.random() < 0.5:
        long = frame.stack().rename("rate").reset_index().sample(frac=1, random_state=rng)
        long.iloc[:, rng.permutation(3)].to_csv(text, index=rng.random() < 0.3, **marks)
    else:
        corner = f"{frame.index.name}/{frame.columns.name}" if rng.random() < 0.5 else frame.index.name
        frame.to_csv(text, index_label=corner, **marks)
    return text.getvalue()


AGE_LABELS = (["0-4", "5-14", "15+"], ["[0,5)", "[5,15)", "[15,Inf)"], ["<5", "5 to 14 years", "15 and over"])
CONTACT_HEADINGS = (("participant", "contact"), ("age.group", "contact.age.group"), ("age_group_from", "age_group_to"))
MOVEMENT_HEADINGS = (("from", "to"), ("Origin", "Destination"), ("source_herd", "target_herd"))


def test_r0_survives_shuffling_transposing_relabelling_and_refining(write):
    rng, refused = np.random.default_rng(39), 0
    for _ in range(100):
        contacts, trade = rng.uniform(0.1, 9, (3, 3)).round(2), rng.uniform(0, 0.4, (4, 4)).round(2)
        labels, herds = AGE_LABELS[rng.integers(3)], [["a", "b", "c", "d"], ["3", "1", "4", "2"]][rng.integers(2)]
        file = write("t.csv", saved_another_way(trade, herds, MOVEMENT_HEADINGS[rng.integers(3)], rng))
        model = wormfit.load_model(by_herd(herds, file=file))
        assert r0_of_trade(matrix_of(model, "trade")) == pytest.approx(r0_of_trade(trade)), file.read_text()

        breaks = sorted({0, 5, 15, *rng.choice([2, 10, 30, 50], rng.integers(3)).tolist()})
        file = write("c.csv", saved_another_way(contacts, labels, CONTACT_HEADINGS[rng.integers(3)], rng))
        hosts = settled_hosts(breaks) if rng.random() < 0.8 else None
        try:
            model = wormfit.load_model(by_age(breaks, file=file, hosts=hosts))
        except wormfit.InputError as error:
            assert "hosts = " in str(error) or "do not settle" in str(error), file.read_text()
            refused += 1
            continue
        wide = np.searchsorted([0, 5, 15], breaks, side="right") - 1
        totals = matrix_of(model, "contacts") @ np.eye(3)[wide]
        assert totals == pytest.approx(contacts[wide]), file.read_text()
        # Narrower bands also age their hosts a little differently, which moves R0 by a few parts in 1,000.
        r0 = r0_of_contacts(matrix_of(model, "contacts"), breaks)
        assert r0 == pytest.approx(r0_of_contacts(contacts, [0, 5, 15]), rel=0.005)
    assert refused < 30
