"""Load a model from a file or a dict, and make changed copies of it.

Loading reads the tables that the file names and merges in any model that it `extends`, so that the document stands
alone. Every later change, such as a user's `set` or a study's keys, edits that document and builds the model again.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from wormfit.errors import bad, option, quote, require_known
from wormfit.spec import files, from_python, inputs, limits
from wormfit.spec.documents import TomlTable, TomlValue, subtable, with_full_parameters
from wormfit.spec.events import attendance
from wormfit.spec.events.round_values import without_overrides
from wormfit.spec.expressions.expression import NAME, number
from wormfit.spec.files import Original, PathLike
from wormfit.spec.model import Model
from wormfit.spec.rules.model import build_model
from wormfit.spec.strata import level_files

ModelLike: TypeAlias = Model | PathLike | Mapping[str, Any]
Settings: TypeAlias = Mapping[str, float | str]
_NOT_INHERITED = ("title", "description")
_MERGED_BY_KEY = ("parameters", "populations", "events")  # the sections whose entries are merged key by key
_SHORT_TIME = 0.1  # as a share of the narrowest band of age, which makes an error of 0.5%


def load_model(model: ModelLike, set: Settings | None = None) -> Model:
    """Read and check a model.

    Args:
        model: A model file, a dict with the same keys, a bundled name, or a loaded model.
        set: Values at which to fix parameters, by name.

    Returns:
        The model, which any function takes in place of a file.

    Examples:
        >>> model = wormfit.load_model("ascaris", set={"k": 0.5})
    """
    if isinstance(model, Mapping):
        document, originals = _resolve(from_python.to_document(model, "model"), "model", None, ())
        model = replace(build_model(document, "model"), originals=originals)
    elif not isinstance(model, Model):
        path = files.find("model", model)
        document, originals = _read_and_resolve(path, ())
        model = replace(build_model(document, files.label(path)), originals=originals)
    return with_settings(model, set or {}, option("set"))


def with_settings(model: Model, settings: Settings, where: str, in_rounds: bool = True) -> Model:
    """Return the model with parameters fixed at these values, and without their priors.

    If `in_rounds` is true, the values also replace those that the model's rounds set for themselves.
    """
    if not settings:
        return model
    settings = model.by_entry(settings, where)
    attendance_names = {*model.addable, *model.attendance.names}
    for name in settings.keys() - model.parameters.keys() - attendance_names:
        _require_settable(model, name, where)
    listed = model.document.get("parameters", {})
    fixed: TomlTable = {}
    for name, value in settings.items():
        without_prior = {key: entry for key, entry in listed.get(name, {}).items() if key != "prior"}
        fixed[name] = without_prior | {"value": number(value, f"{where} {name}")}
    # A later key overrides an earlier one, so a fixed entry such as risk[hill] must move to the end.
    others = {name: entry for name, entry in listed.items() if name not in fixed or name not in model.entries}
    of_attendance = {name: fixed.pop(name) for name in attendance.NAMES if name in attendance_names and name in fixed}
    document: TomlTable = {**model.document, "parameters": others | fixed}
    if of_attendance:
        document = _merge(document, {"attendance": of_attendance})
    if in_rounds and model.rounds:
        document["rounds"] = [
            table | {"set": dict(series.overrides)} if "set" in table else table
            for table, series in zip(model.document["rounds"], without_overrides(model.rounds, settings), strict=True)
        ]
    changed = rebuild_model(model, document, f"{model.name} (with {where})")
    return replace(changed, fixed=model.fixed | frozenset(settings))


def _require_settable(model: Model, name: str, where: str) -> None:
    """Raise InputError, with the names to choose from, unless `name` is a parameter."""
    known = dict.fromkeys(model.entries[key].name if key in model.entries else key for key in model.parameters)
    if name in model.derived or name in model.shown:
        problem = f"{quote(name)} is a {'derived name' if name in model.derived else 'compartment'}."
        raise bad(where, problem, f"Only a parameter can be set. Choose from: {', '.join(known)}.")
    require_known(where, "parameter", name, [*known, *(model.addable if model.reach else ())])


def with_changes(model: Model, changes: Mapping[str, TomlValue], where: str) -> Model:
    """Return the model with these keys merged into its document, as if by a file that extends it."""
    return rebuild_model(model, _merge(model.document, changes), where)


def with_attendance(model: Model, varied: Iterable[str] | Mapping[str, float]) -> Model:
    """Return the model with its hosts in enough groups for any parameters of attendance that are `varied`.

    `varied` may give the highest value of each, which is otherwise the end of its usual range. A parameter that the
    model lacks is added as 0, which changes no result.
    """
    entries: TomlTable = {}
    for name in (name for name in attendance.NAMES if name in varied):
        low, high = attendance.USUAL_RANGES[name]
        highest = min(varied[name], 1.0) if isinstance(varied, Mapping) else high
        widest: TomlTable = {"range": [low, max(high, highest) if name == attendance.ADHERENCE else high]}
        if name in model.addable:
            entries[name] = {"value": 0.0, **widest}
        elif name == attendance.ADHERENCE and name in model.attendance.names:
            parameter, entry = model.parameters[name], model.document["attendance"][name]
            if isinstance(varied, Mapping):
                needs_range = attendance.enough_groups(highest) > model.attendance.groups
            else:
                needs_range = not (parameter.range or parameter.prior)
            if needs_range:
                entries[name] = (entry if isinstance(entry, dict) else {"value": entry}) | widest
    return with_changes(model, {"attendance": entries}, model.name) if entries else model


def with_ageing_at_a_rate(document: Mapping[str, Any]) -> TomlTable:
    """Return a model's document in which each stratum of ages that does not choose its `ageing` has "rate"."""
    strata = {
        name: {"ageing": "rate", **table} if "breaks" in table and "ageing" not in table else table
        for name, table in document.get("strata", {}).items()
    }
    return {**document, "strata": strata} if strata else dict(document)


def for_short_time(model: Model, end: float) -> Model:
    """Return a model without hidden cells, if that gives the same results from the initial state until time `end`.

    Counted hosts start evenly spread over each band, so at first they do leave it at the rate 1/width. Of a band's
    hosts, only about half the square of the time over its width are then wrongly moved on.
    """
    ages = [age for age in model.strata.values() if age.cells]
    widths = (high - low for age in ages for low, high in age.bands)
    if not ages or any(age.mortality for age in ages) or end > _SHORT_TIME * model.year * min(widths):
        return model
    return rebuild_model(model, with_ageing_at_a_rate(model.document), model.name)


def rebuild_model(model: Model, document: Mapping[str, TomlValue], where: str) -> Model:
    """Build a model from an edited document, keeping the name, title, source files and fixed parameters of `model`."""
    built = build_model(document, where)
    return replace(built, name=model.name, title=model.title, originals=model.originals, fixed=model.fixed)


def _read_and_resolve(path: Path, children: tuple[Path, ...]) -> tuple[TomlTable, tuple[Original, ...]]:
    """Read a model file and `_resolve` it. `children` are the files that extend it, for detecting a cycle."""
    document, original = files.read_toml(path)
    if path.resolve() in children or len(children) > limits.EXTENDS:
        problem = f"the files extend each other in a circle, or more than {limits.EXTENDS} deep."
        raise bad(f"{files.label(path)}: extends", problem, "Remove one `extends`.")
    document, others = _resolve(document, files.label(path), path, (*children, path.resolve()))
    return document, (original, *others)


def _resolve(
    document: TomlTable, name: str, path: Path | None, children: tuple[Path, ...]
) -> tuple[TomlTable, tuple[Original, ...]]:
    """Return the document with its tables read in and its parent merged in, and the files that those came from."""
    if "surveys" in document:
        raise bad(name, "this is a study file, and a model was expected.", "Use `wormfit run` on it.")
    document, tables = with_tables(with_full_parameters(document), path, name)
    parent, where = document.pop("extends", None), f"{name}: extends"
    if parent is None:
        return document, tuple(tables)
    if not isinstance(parent, str):
        raise bad(where, f"got {quote(parent)}, expected text.", "Name one model, by path or bundled name.")
    inherited, originals = _read_and_resolve(files.find("model", parent, path, where), children)
    inherited = {key: entry for key, entry in inherited.items() if key not in _NOT_INHERITED}
    return _merge(_without_clashing_events(inherited, document), document), (*tables, *originals)


def with_tables(document: Mapping[str, TomlValue], beside: Path | None, where: str) -> tuple[TomlTable, list[Original]]:
    """Return the document with each file that it names read into it, and those files."""
    document, series = inputs.with_tables(document, beside, where)
    document, by_level = level_files.with_tables(document, beside, where)
    return document, [*series, *by_level]


def _without_clashing_events(parent: TomlTable, child: TomlTable) -> TomlTable:
    """Drop a parent's events, and the parameters in question, if the child uses those names as derived names.

    Bundled models have gained events and their parameters, and users' files that extend them must still load.
    """
    parameters = subtable(parent, "parameters")
    clashing = parameters.keys() & subtable(child, "derived").keys()
    if not clashing or "events" not in parent:
        return parent
    remaining = {name: entry for name, entry in parameters.items() if name not in clashing}
    return {**parent, "parameters": remaining, "events": {}}


def _merge(parent: Mapping[str, TomlValue], child: Mapping[str, TomlValue]) -> TomlTable:
    """Merge a child's document over its parent's. Lists such as the flows are appended; entries override by name."""
    merged = dict(parent)
    for key, new in child.items():
        old = parent.get(key)
        if isinstance(old, list) and isinstance(new, list):
            merged[key] = [x for x in old if key != "flows" or not _is_imported_again(x, new)] + new
        elif isinstance(old, dict) and isinstance(new, dict) and key == "strata":
            merged[key] = old | {name: _merge_stratum(old.get(name), table) for name, table in new.items()}
        elif isinstance(old, dict) and isinstance(new, dict):
            merged[key] = _merge_entries(old, new) if key in _MERGED_BY_KEY else old | new
        else:
            merged[key] = new
    return merged


def _is_imported_again(flow: "TomlValue", later_flows: "list[TomlValue]") -> bool:
    """Return whether a child's unmarked flow uses an imported flow's first parameter, and so replaces it."""
    if not (isinstance(flow, dict) and flow.get("imported")):
        return False
    parameter = NAME.findall(str(flow.get("rate")))[:1]
    rates = (str(table.get("rate")) for table in later_flows if isinstance(table, dict) and not table.get("imported"))
    return any(name in parameter for rate in rates for name in NAME.findall(rate))


def _merge_stratum(parent: "TomlValue | None", child: TomlValue) -> TomlValue:
    """Let a stratum that lists no levels, as in `ageing = "rate"` alone, amend its parent's. Any other replaces it."""
    if isinstance(parent, dict) and isinstance(child, dict) and child.keys().isdisjoint(("breaks", "levels")):
        return parent | child
    return child


def _merge_entries(parent: TomlTable, child: TomlTable) -> TomlTable:
    """Merge entries of the same name key by key, except that an event with `moves` replaces the old one whole."""
    merged = dict(parent)
    for name, new in child.items():
        old = parent.get(name)
        if isinstance(old, dict) and isinstance(new, dict) and "moves" not in new:
            merged[name] = old | new
        else:
            merged[name] = new
    return merged
