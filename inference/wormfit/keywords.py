"""A keyword that a public function does not take is refused before any work, with the nearest that it does."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar, get_args

from wormfit.errors import Fault, InputError, choose_from

P = ParamSpec("P")
T = TypeVar("T")


class KeywordError(InputError, TypeError):
    """Python's own is a TypeError."""


def checked(function: Callable[P, T]) -> Callable[P, T]:
    known = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:  # its annotation unpacks a TypedDict
            known += get_args(parameter.annotation)[0].__annotations__
        elif name != "self":
            known.append(name)

    @wraps(function)
    def with_known_keywords(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in keywords:
            if name not in known:
                raise KeywordError(Fault(function.__name__, f"unknown keyword {name!r}.", choose_from(name, known)))
        return function(*arguments, **keywords)

    return with_known_keywords
