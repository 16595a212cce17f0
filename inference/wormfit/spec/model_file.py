"""Loading a model file: `extends`, and the changes that `--set` and a study make."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from wormfit.errors import bad, quote, require_known
from wormfit.spec import files, from_python, inputs, limits
from wormfit.spec.events import attendance
from wormfit.spec.events.round_values import giving_way
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import Original, PathLike
from wormfit.spec.model import Model
from wormfit.spec.rules.model import build_model
from wormfit.spec.schema import with_full_parameters
from wormfit.spec.strata import level_files

ModelLike: TypeAlias = Model | PathLike | Mapping[str, Any]
Settings: TypeAlias = Mapping[str, float | str]
_OWN_KEYS = ("title", "description")  # never inherited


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
        document, originals = _whole(from_python.document(model, "model"), "model", None, ())
        model = replace(build_model(document, "model"), originals=originals)
    elif not isinstance(model, Model):
        path = files.find("model", model)
        document, originals = _read(path, ())
        model = replace(build_model(document, files.label(path)), originals=originals)
    return with_settings(model, set or {}, "--set")


def with_settings(model: Model, settings: Settings, where: str, in_rounds: bool = True) -> Model:
    """`in_rounds`, they take the place of the rounds' own values too."""
    if not settings:
        return model
    settings, of_attendance = model.by_entry(settings, where), {*model.addable, *model.attendance.names}
    for name in settings.keys() - model.parameters.keys() - of_attendance:
        known = dict.fromkeys(key if key not in model.entries else model.entries[key].name for key in model.parameters)
        if name in model.derived or name in model.shown:
            problem = f"{quote(name)} is a {'derived name' if name in model.derived else 'compartment'}."
            raise bad(where, problem, f"Only a parameter can be set. Choose from: {', '.join(known)}.")
        require_known(where, "parameter", name, [*known, *(model.addable if model.reach else ())])
    given = model.document.get("parameters", {})
    entries = {
        name: {key: entry for key, entry in given.get(name, {}).items() if key != "prior"}
        | {"value": number(value, f"{where} {name}")}
        for name, value in settings.items()
    }
    # The last word on an entry is the one that holds.
    kept = {name: entry for name, entry in given.items() if name not in entries or name not in model.entries}
    missing = {name: entries.pop(name) for name in attendance.NAMES if name in of_attendance and name in entries}
    document = _merge({**model.document, "parameters": kept | entries}, {"attendance": missing} if missing else {})
    if in_rounds and model.rounds:
        document["rounds"] = [
            table | {"set": dict(each.own)} if "set" in table else table
            for table, each in zip(document["rounds"], giving_way(model.rounds, settings), strict=True)
        ]
    changed = rebuilt(model, document, f"{model.name} (with {where})")
    return replace(changed, fixed=model.fixed | frozenset(settings))


def with_changes(model: Model, changes: Mapping[str, Any], where: str) -> Model:
    return rebuilt(model, _merge(model.document, changes), where)


def with_attendance(model: Model, names: Iterable[str]) -> Model:
    """With its hosts divided for any of these names that is addable. Its value is 0, which changes no result."""
    added = {x: {"value": 0.0, "range": attendance.USUAL_RANGES[x]} for x in names if x in model.addable}
    return with_changes(model, {"attendance": added}, model.name) if added else model


def with_more_groups(model: Model) -> Model:
    """For the check that its groups of attendance are enough."""
    return with_changes(model, {"attendance": {"groups": min(3 * model.attendance.groups, 200)}}, model.name)


def with_halved_bands(model: Model) -> Model:
    """For the check that its bands of age are narrow enough."""
    return replace(build_model(model.document, model.name, is_halved=True), fixed=model.fixed)


def rebuilt(model: Model, document: Mapping[str, Any], where: str) -> Model:
    built = build_model(document, where)
    return replace(built, name=model.name, title=model.title, originals=model.originals, fixed=model.fixed)


def _read(path: Path, children: tuple[Path, ...]) -> tuple[dict[str, Any], tuple[Original, ...]]:
    document, original = files.read_toml(path)
    if path.resolve() in children or len(children) > limits.EXTENDS:
        problem = f"the files extend each other in a circle, or more than {limits.EXTENDS} deep."
        raise bad(f"{files.label(path)}: extends", problem, "Remove one `extends`.")
    document, others = _whole(document, files.label(path), path, (*children, path.resolve()))
    return document, (original, *others)


def _whole(
    document: dict[str, Any], name: str, path: Path | None, children: tuple[Path, ...]
) -> tuple[dict[str, Any], tuple[Original, ...]]:
    """With its tables and what it extends; and the files that those came from."""
    if "surveys" in document:
        raise bad(name, "this is a study file, and a model was expected.", "Use `wormfit run` on it.")
    document, tables = with_tables(with_full_parameters(document), path, name)
    parent, where = document.pop("extends", None), f"{name}: extends"
    if parent is None:
        return document, tuple(tables)
    if not isinstance(parent, str):
        raise bad(where, f"got {quote(parent)}, expected text.", "Name one model, by path or bundled name.")
    inherited, originals = _read(files.find("model", parent, path, where), children)
    inherited = {key: entry for key, entry in inherited.items() if key not in _OWN_KEYS}
    return _merge(_giving_way(inherited, document), document), (*tables, *originals)


def with_tables(document: Mapping[str, Any], beside: Path | None, where: str) -> tuple[dict[str, Any], list[Original]]:
    """The document with each file that it names read into it, so that it stands alone."""
    document, series = inputs.with_tables(document, beside, where)
    document, by_level = level_files.with_tables(document, beside, where)
    return document, [*series, *by_level]


def _giving_way(parent: dict[str, Any], child: Mapping[str, Any]) -> dict[str, Any]:
    """Bundled models have gained events. A file that has its own use for their parameters' names inherits none."""
    derived = child.get("derived")
    taken = parent.get("parameters", {}).keys() & derived.keys() if isinstance(derived, dict) else set()
    if not taken or "events" not in parent:
        return parent
    kept = {name: entry for name, entry in parent["parameters"].items() if name not in taken}
    return {**parent, "parameters": kept, "events": {}}


def _merge(parent: Mapping[str, Any], child: Mapping[str, Any]) -> dict[str, Any]:
    """Entries override by name, key by key, but an event with `moves` is a new one. Flows and notes are appended."""
    merged = dict(parent)
    for key, new in child.items():
        old = parent.get(key)
        if isinstance(old, list) and isinstance(new, list):
            merged[key] = old + new
        elif isinstance(old, dict) and isinstance(new, dict):
            by_key = key in ("parameters", "populations", "events")
            merged[key] = old | {
                name: old[name] | entry
                if by_key and all(isinstance(x, dict) for x in (old.get(name), entry)) and "moves" not in entry
                else entry
                for name, entry in new.items()
            }
        else:
            merged[key] = new
    return merged
