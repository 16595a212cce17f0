"""Fuzzing the parser: pip install atheris; python tests/spec/fuzz_expression.py -max_total_time=60"""

import sys
from contextlib import suppress

import atheris

from wormfit.spec.expressions import calculus

with atheris.instrument_imports(include=["wormfit"]):
    from wormfit.errors import InputError
    from wormfit.spec.expressions import algebra, expression


def parse(data):
    """Parse arbitrary bytes and work on the tree. Anything but an InputError is a failure."""
    with suppress(InputError):
        node = expression.parse(data.decode(errors="replace"), "here")
        algebra.per_capita(node, "a")
        algebra.substitute(node, dict.fromkeys(algebra.names(node), 0.0))
        calculus.derivative(node, "a")


if __name__ == "__main__":
    atheris.Setup([*sys.argv, "-timeout=5"], parse)
    atheris.Fuzz()
