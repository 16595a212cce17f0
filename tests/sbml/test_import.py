"""Importing small SBML models: their units, events and roles, and what must be refused."""

import sys

import numpy as np
import pytest

import wormfit
from examples import by_scipy
from wormfit.spec.expressions import algebra

libsbml = pytest.importorskip("libsbml")
pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def set_time_unit(model, multiplier, scale=0, exponent=1):
    model.removeUnitDefinition("time")
    definition = model.createUnitDefinition()
    definition.setId("time")
    model.setTimeUnits("time")
    unit = definition.createUnit()
    unit.setKind(libsbml.UNIT_KIND_SECOND)
    unit.setMultiplier(multiplier)
    unit.setScale(scale)
    unit.setExponent(exponent)


def remove_time_unit(model):
    model.removeUnitDefinition("time")
    model.unsetTimeUnits()


def write_sis(write, change=lambda model: None, law="beta * S * I / 1000 - gamma * I", level=(3, 2)):
    """Write an SIS model as SBML with one reversible reaction, after applying `change` to it.

    Return the file's path.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    set_time_unit(model, 86400)
    place = model.createCompartment()
    place.setId("herd")
    place.setSize(1)
    place.setConstant(True)
    for name, amount in (("S", 990), ("I", 10)):
        species = model.createSpecies()
        species.initDefaults()
        species.setId(name)
        species.setCompartment("herd")
        species.setInitialAmount(amount)
        species.setConstant(False)
    for name, value in (("beta", 0.6), ("gamma", 0.2)):
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(value)
        parameter.setConstant(True)
    reaction = model.createReaction()
    reaction.setId("infection")
    reaction.setReversible(True)
    reaction.setFast(False)
    for reference, name in ((reaction.createReactant(), "S"), (reaction.createProduct(), "I")):
        reference.setSpecies(name)
        reference.setStoichiometry(1)
        reference.setConstant(True)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    change(model)
    return write("m.xml", libsbml.writeSBMLToString(document))


def with_event(trigger, delay=None, times=1):
    """Return a change that adds this many events, each of which cures three quarters of the infected."""

    def change(model):
        for _ in range(times):
            event = model.createEvent()
            event.setUseValuesFromTriggerTime(True)
            when = event.createTrigger()
            when.setMath(libsbml.parseL3Formula(trigger))
            when.setPersistent(True)
            when.setInitialValue(True)
            if delay:
                event.createDelay().setMath(libsbml.parseL3Formula(delay))
            for name, formula in (("I", "0.25 * I"), ("S", "S + 0.75 * I")):
                assignment = event.createEventAssignment()
                assignment.setVariable(name)
                assignment.setMath(libsbml.parseL3Formula(formula))

    return change


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_naming_the_infected_gives_the_r0_of_new_infections_alone(write, cli, level):
    assert (
        cli("import", write_sis(write, level=level), "--out", "m.toml", "--hosts", "S,I", "--infected", "I").status == 0
    )
    assert wormfit.r0("m.toml")["R0"] == pytest.approx(3)


def test_an_event_at_a_fixed_time_is_a_round(write):
    path = wormfit.import_sbml(write_sis(write, with_event("time >= 2.5"), law="0"), "m.toml")
    assert list(wormfit.simulate(path, 4, every=2)["I"]) == [10, 10, 2.5]


def test_a_season_gets_its_period(write):
    path = wormfit.import_sbml(
        write_sis(write, law="beta * (1 + cos(2 * pi * time / 12) * sin(pi * time / 4)) * S"), "m.toml"
    )
    assert wormfit.load_model(path).period == 24


ROLES = {"hosts": ["S", "I"], "infected": ["I"]}


def by_roadrunner(path, until, points, name):
    runner = pytest.importorskip("roadrunner").RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    return runner.simulate(0, until, points, [name])[:, 0]


@pytest.mark.parametrize(
    ("multiplier", "scale", "unit", "factor"),
    [(1, 0, "day", 86400), (3.6, 3, "day", 24), (14 * 86400, 0, "week", 0.5), (365 * 86400, 0, "year", 1)],
)
def test_a_stated_unit_of_time_is_converted(write, multiplier, scale, unit, factor):
    def change(model):
        set_time_unit(model, multiplier, scale)
        with_event("time >= 12")(model)

    path = write_sis(write, change, law="gamma * S * (1 + cos(2 * pi * time / 48))")
    model = wormfit.load_model(wormfit.import_sbml(path, "m.toml"))
    assert (model.time_unit, model.period) == (unit, pytest.approx(48 / factor))
    assert model.document["rounds"][0]["first"] == pytest.approx(12 / factor)
    exact = 990 * np.exp(-0.2 * (6 + 48 / (2 * np.pi) * np.sin(2 * np.pi * 6 / 48)))
    assert by_scipy(model, np.array([0, 6 / factor]))["S"][-1] == pytest.approx(exact, rel=1e-6)


def test_a_model_in_hours_with_an_event_agrees_with_libroadrunner(write):
    def change(model):
        set_time_unit(model, 3600)
        with_event("(time > 7 && time < 20) || (time >= 31 && time <= 33)")(model)

    path = write_sis(write, change)
    paths = wormfit.simulate(wormfit.import_sbml(path, "m.toml"), 1.5, every=0.125)
    assert paths["I"].to_numpy() == pytest.approx(by_roadrunner(path, 36, 13, "I"), rel=1e-5)


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_an_unstated_unit_of_time_converts_nothing(write, cli, level):
    outcome = cli("import", write_sis(write, remove_time_unit, level=level), "--out", "m.toml")
    model = wormfit.load_model("m.toml")
    assert outcome.status == 0
    assert "--time-unit" in outcome.err
    assert "no unit of time" in model.document["caveats"][0]
    assert algebra.evaluate(model.flows[1].rate, model.values | model.start) == pytest.approx(0.2 * 10)


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_a_unit_of_time_that_the_user_gives_is_converted(write, cli, level):
    path = write_sis(write, remove_time_unit, level=level)
    outcome = cli("import", path, "--out", "m.toml", "--time-unit", "hour", "--force")
    model = wormfit.load_model("m.toml")
    assert (outcome.status, outcome.err, model.time_unit) == (0, "", "day")
    assert algebra.evaluate(model.flows[1].rate, model.values | model.start) == pytest.approx(24 * 0.2 * 10)


def test_a_unit_of_time_that_contradicts_the_file_is_refused(write):
    with pytest.raises(wormfit.InputError, match="got day, and the file counts in hours"):
        wormfit.import_sbml(write_sis(write, lambda model: set_time_unit(model, 3600)), "m.toml", time_unit="day")


def test_a_unit_of_time_that_is_not_a_time_is_refused(write):
    with pytest.raises(wormfit.InputError, match="expected a length of time"):
        wormfit.import_sbml(write_sis(write, lambda model: set_time_unit(model, 1, exponent=-1)), "m.toml")


def add_parameter(model, name, value):
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setValue(value)
    parameter.setConstant(True)


def named_stoichiometries(model):
    model.getReaction(0).getReactant(0).setId("used")
    model.getReaction(0).getProduct(0).setId("made")


def conversion_factor(model):
    add_parameter(model, "factor", 2)
    model.setConversionFactor("factor")


@pytest.mark.parametrize(("change", "name"), [(named_stoichiometries, "made"), (conversion_factor, "factor")])
def test_constant_stoichiometries_are_numbers(write, change, name):
    path = wormfit.import_sbml(write_sis(write, change), "m.toml", **ROLES)
    assert wormfit.r0(path)["R0"] == pytest.approx(3)
    with pytest.raises(wormfit.InputError, match="derived name"):
        wormfit.load_model(path, {name: 3})


def births_of_the_infected(model):
    """The susceptible are held constant, so infection uses none up; and recovery is a reaction of its own."""
    model.getSpecies("S").setBoundaryCondition(True)
    model.getReaction(0).setReversible(False)
    recovery = model.createReaction()
    recovery.setId("recovery")
    recovery.setReversible(False)
    reactant = recovery.createReactant()
    reactant.setSpecies("I")
    reactant.setStoichiometry(1)
    reactant.setConstant(True)
    recovery.createKineticLaw().setMath(libsbml.parseL3Formula("gamma * I"))


@pytest.fixture
def import_doubtful(write, cli):
    """Return a function that imports, with further flags, a model whose reaction may or may not be an infection."""
    path = write_sis(write, births_of_the_infected, law="beta * S * I / 990")
    return lambda *flags: cli("import", path, "--out", "m.toml", "--hosts", "S,I", "--infected", "I", *flags)


def test_a_reaction_that_may_be_an_infection_is_asked_about(import_doubtful):
    outcome = import_doubtful()
    assert outcome.status == 2
    assert "--infections infection" in outcome.err
    assert "--not-infections" in outcome.err


def test_a_doubtful_reaction_can_be_declared_not_an_infection(import_doubtful):
    assert import_doubtful("--not-infections", "infection").status == 0
    assert not any(flow.infection for flow in wormfit.load_model("m.toml").flows)


def test_a_doubtful_reaction_can_be_declared_an_infection(import_doubtful):
    assert import_doubtful("--infections", "infection").status == 0
    assert wormfit.r0("m.toml")["R0"] == pytest.approx(3)


def test_a_host_is_paired_with_a_host_whatever_the_order_of_the_reactants(write):
    def change(model):
        larvae = model.createSpecies()
        larvae.initDefaults()
        larvae.setId("L")
        larvae.setCompartment("herd")
        larvae.setInitialAmount(5)
        larvae.setConstant(False)
        reaction = model.getReaction(0)
        reaction.getReactant(0).setSpecies("L")
        host = reaction.createReactant()
        host.setSpecies("S")
        host.setStoichiometry(1)
        host.setConstant(True)

    path = wormfit.import_sbml(write_sis(write, change, law="beta * S * L"), "m.toml", hosts="S,I", infected="I,L")
    flows = wormfit.load_model(path).flows
    assert [(x.source, x.target, x.infection) for x in flows] == [("S", "I", True), ("L", None, False)]


@pytest.mark.parametrize(
    ("trigger", "times"),
    [
        ("time == 3", [3]),
        ("6 > time && time >= 3", [3]),
        ("1 < time < 2 || time == 10 * beta", [1, 6]),
        ("!(time < 4)", [4]),
        ("time < 2 || time > 5", [5]),
        ("time > 0", [0]),
    ],
)
def test_an_event_happens_whenever_its_trigger_turns_true(write, trigger, times):
    model = wormfit.load_model(wormfit.import_sbml(write_sis(write, with_event(trigger)), "m.toml"))
    assert [each["first"] for each in model.document["rounds"]] == times


def add_algebraic_rule(model):
    model.getParameter("beta").setConstant(False)
    model.createAlgebraicRule().setMath(libsbml.parseL3Formula("beta - 1"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"law": "beta * delay(S, 2)"}, "a delay"),
        ({"law": "arctan(S)"}, "arctan"),
        ({"law": "S * rateOf(I)"}, "rateOf"),
        ({"law": "S / 0 * (1 / 0)"}, "infinite"),
        ({"change": add_algebraic_rule}, "an algebraic rule"),
        ({"change": with_event("I > 100")}, "not at a fixed time"),
        ({"change": with_event("time > 1 && I > 100")}, "not at a fixed time"),
        ({"change": with_event("sin(time) > 0.5")}, "not at a fixed time"),
        ({"change": with_event("time < 1")}, "never happens"),
        ({"change": with_event("time > 1", "2")}, "a delay"),
        ({"change": with_event("time > 1", times=2)}, "no clear order"),
        ({"change": lambda x: x.getReaction(0).setFast(True), "level": (3, 1)}, "a fast reaction"),
        ({"change": lambda x: x.createConstraint().setMath(libsbml.parseL3Formula("S > 0"))}, "a constraint"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(write, cli, tmp_path, options, words):
    outcome = cli("import", write_sis(write, **options), "--out", "m.toml")
    assert outcome.status == 2
    assert words in outcome.err
    assert not (tmp_path / "m.toml").exists()


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml ', "DOCTYPE"),
        ("<sbml ", f"<sbml {COMP} ", "package comp"),
        ("<listOfSpecies>", "<a>" * 300, "nested"),
        ("</sbml>", "", "not XML"),
        ('species="I"', 'species="J"', "not valid SBML"),
    ],
)
def test_bad_xml_is_refused(write, cli, tmp_path, old, new, words):
    write_sis(write)
    outcome = cli("import", write("bad.xml", (tmp_path / "m.xml").read_text().replace(old, new)), "--out", "m.toml")
    assert outcome.status == 2
    assert words in outcome.err


def test_names_and_notes_stay_text(write):
    def change(model):
        model.setName('a"\\ <b>é\n[fit]')
        model.setNotes('<p xmlns="http://www.w3.org/1999/xhtml">x &lt;script&gt; """\nscale = 1</p>')

    model = wormfit.load_model(wormfit.import_sbml(write_sis(write, change), "m.toml"))
    assert model.title == 'a"\\ <b>é [fit]'
    assert model.document["description"] == 'x <script> """ scale = 1'


def test_without_the_extra_it_says_what_to_install(cli, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("wormfit.sbml")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    outcome = cli("export", "ascaris", "--out", "m.xml")
    assert outcome.status == 2
    assert "pip install python-libsbml" in outcome.err
