"""An `Answer` as the JSON value that a batch keeps, and back again.

Unlike the documented JSON, this form holds every field of a result, and numbers that are not finite. It is read only
by the code that wrote it, since a batch's cache is keyed by wormfit's source.
"""

import json
from dataclasses import asdict, is_dataclass
from functools import cache
from typing import Annotated, Any, TypeAlias

import numpy as np
from jaxtyping import Float
from pydantic import PlainValidator, TypeAdapter

from wormfit.findings.finding import Finding
from wormfit.interventions.answers import Answer
from wormfit.serialise import to_json_value
from wormfit.types import JsonValue

# A field of a result that has one number for each draw. An array takes a quarter of the memory of a list.
ByDraw: TypeAlias = Annotated[Float[np.ndarray, " draws"], PlainValidator(lambda values: np.array(values, float))]


def encode_answer(answer: Answer[Any]) -> JsonValue:
    """Return an answer as lists, dicts and scalars."""
    return {
        "results": json.loads(json.dumps(answer.results, default=_to_builtin)),
        "findings": to_json_value([finding.stored() for finding in dict.fromkeys(answer.findings)]),
        "result_errors": to_json_value([finding.stored() for finding in dict.fromkeys(answer.result_errors)]),
    }


def decode_answer(encoded: Any, result_type: type) -> Answer[Any]:
    """Rebuild the answer that `encode_answer` was given, whose results are dataclasses of `result_type`."""
    return Answer(
        [_adapter(result_type).validate_python(result) for result in encoded["results"]],
        [Finding.from_stored(finding) for finding in encoded["findings"]],
        [Finding.from_stored(finding) for finding in encoded["result_errors"]],
    )


def _to_builtin(value: Any) -> object:
    """Convert a dataclass, or a NumPy array or scalar, to something that `json` can write."""
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return value.tolist()


@cache
def _adapter(result_type: type) -> TypeAdapter[Any]:
    return TypeAdapter(result_type)
