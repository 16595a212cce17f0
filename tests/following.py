"""Read the advice in an error message, so that a test can follow it as a user would."""

import re
import shlex


def offered(error):
    """Return the command-line flags of each remedy that an error message offers."""
    return [shlex.split(flags) for flags in re.findall(r"(?m)^  (?:With|If .*?, with) (--.*): \d.*$", error)]
