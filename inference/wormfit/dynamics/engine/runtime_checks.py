"""Make Equinox's runtime checks give NaN in wormfit's programs, so that JAX can cache those programs.

Diffrax checks its arguments through Equinox, which raises by calling back into Python, and JAX never writes a program
with a callback to its persistent cache. Equinox's own switch, `EQX_ON_ERROR`, holds for the whole process. The switch
here holds for one thread, and is part of the key of JAX's trace caches, so the user's Equinox code raises as before.
"""

from contextlib import AbstractContextManager
from functools import cache

import jax

from wormfit.dynamics.arrays import Tree
from wormfit.environment import plain_libraries

_gives_nan = jax.make_user_context(False)


def failing_as_nan() -> AbstractContextManager[None]:
    """Return a context in which the checks that this thread traces give NaN. It needs `intercept_equinox`."""
    return _gives_nan(True)


@cache
def intercept_equinox() -> None:
    """Make Equinox's checks obey `failing_as_nan`. Equinox is slow to import, so call this only before it is used."""
    from equinox import _errors

    check = getattr(_errors, "branched_error_if_impl_jit", None)
    if check is None or plain_libraries():  # results are the same without it, but each process compiles afresh
        return

    def check_as_asked(*arguments: Tree, on_error: str) -> Tree:
        return check(*arguments, on_error="nan" if _gives_nan.value else on_error)

    _errors.branched_error_if_impl_jit = check_as_asked  # type: ignore[assignment]
