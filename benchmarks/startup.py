"""What a new user waits for: the help, and the first study."""

import tempfile
from pathlib import Path

from measure import WORMFIT, cold, row


def main() -> None:
    row("`wormfit --help`", f"{min(cold([*WORMFIT, '--help']).seconds for _ in range(5)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        found = cold([*WORMFIT, "run", "italy", "--out", Path(folder) / "run"])
    row("`wormfit run italy`, cold", f"{found.seconds:.0f} s, {found.gigabytes:.2f} GB, exit status {found.status}")
