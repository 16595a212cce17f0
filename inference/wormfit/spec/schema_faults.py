"""Put pydantic's complaints about a model or study file into plain words, for `schema.validate`."""

from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from wormfit.errors import Fault, choose_from, quote


def as_fault(schema: type[BaseModel], detail: ErrorDetails, file: str) -> Fault:
    """Convert one of pydantic's errors to a fault that names the key."""
    *parents, key = detail["loc"]
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in detail["loc"])
    where = f"{file}: {place.lstrip('.')}"
    if detail["type"] == "missing":
        return Fault(where, "this key is missing.", f"Add `{key}`.")
    if detail["type"] == "extra_forbidden":
        return Fault(where, f"unknown key {quote(key)}.", choose_from(str(key), _allowed_keys(schema, parents)))
    expected = detail["msg"].removeprefix("Value error, ").removeprefix("Input should be ")
    if detail["type"] in ("model_type", "dict_type"):
        expected = "a table"
    return Fault(where, f"got {quote(detail['input'])}; expected: {expected}.", "Correct the value.")


def _allowed_keys(schema: type[BaseModel], path: list[int | str]) -> list[str]:
    """Return the keys that are allowed in the table at `path`."""
    parts = iter(path)
    for part in parts:
        annotation: Any = schema.model_fields[str(part)].annotation
        annotation = next((option for option in get_args(annotation) if get_origin(option) in (list, dict)), annotation)
        if get_origin(annotation) in (list, dict):
            next(parts)  # skip the entry's index or name
        options = (
            annotation,
            *get_args(annotation),
            *(inner for option in get_args(annotation) for inner in get_args(option)),
        )
        schema = next(option for option in options if isinstance(option, type) and issubclass(option, BaseModel))
    return [field.alias or name for name, field in schema.model_fields.items()]
