"""The advice in an error, as a user would follow it."""

import re
import shlex


def offered(error):
    """The flags of each offer."""
    return [shlex.split(flags) for flags in re.findall(r"(?m)^  (?:With|If .*?, with) (--.*): \d.*$", error)]
