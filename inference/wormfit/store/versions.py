"""The versions of Python, wormfit and its main libraries, which every run and batch records."""

from importlib.metadata import version
from platform import python_version

_LIBRARIES = ("wormfit", "pymc", "nutpie", "arviz", "arviz-stats", "jax", "diffrax", "numpy", "scipy", "pandas")


def versions() -> dict[str, str]:
    """Return the installed versions, by name."""
    return {"python": python_version(), **{name: version(name) for name in _LIBRARIES}}
