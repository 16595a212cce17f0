"""The check of the keywords in a call to a public function.

Several public functions take `**reading`, so Python itself would not notice a misspelt keyword until much later.
`wormfit/__init__.py` wraps each of them in `refuse_unknown`.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar, get_args

from wormfit.errors import Fault, InputError, choose_from

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class KeywordError(InputError, TypeError):
    """An unknown keyword. This is also a TypeError, as Python's own error for one is."""


def accepted_keywords(function: Callable[..., object]) -> list[str]:
    """Return the names of a function's parameters. For `**name: Unpack[SomeTypedDict]`, those are the dict's keys."""
    names: list[str] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (typed_dict,) = get_args(parameter.annotation)
            names += typed_dict.__annotations__
        elif name != "self":
            names.append(name)
    return names


def refuse_unknown(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Wrap a function so that an unknown keyword raises KeywordError before any work, with the nearest known one."""
    accepted = accepted_keywords(function)

    @wraps(function)
    def wrapper(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for name in keywords:
            if name not in accepted:
                raise KeywordError(Fault(function.__name__, f"unknown keyword {name!r}.", choose_from(name, accepted)))
        return function(*arguments, **keywords)

    return wrapper
