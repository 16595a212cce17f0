"""What a new user waits for: the help, and the first study."""

import tempfile
from pathlib import Path

from measure import WORMFIT, cold, row


def main() -> None:
    row("`wormfit --help`", f"{min(cold([*WORMFIT, '--help']).seconds for _ in range(5)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        process = cold([*WORMFIT, "run", "italy", "--out", Path(folder) / "run"])
    row(
        "`wormfit run italy`, cold",
        f"{process.seconds:.0f} s, {process.gigabytes:.2f} GB, exit status {process.status}",
    )
