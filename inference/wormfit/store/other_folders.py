"""The kinds of folder that wormfit writes and never reads back: a calibration, a reproduction and a new project.

Each is described by what messages call it, how to recognise one, and which of its entries wormfit may replace.
"""

from wormfit.store.folders import Folder, holds_json

CALIBRATION_FILE = "calibration.json"
CLAIMS_FILE = "claims.json"

CALIBRATION = Folder(
    "calibration",
    lambda folder: holds_json(folder / CALIBRATION_FILE, "passed"),
    frozenset({CALIBRATION_FILE, "report.html", "figures"}),
)
REPRODUCTION = Folder(
    "reproduction",
    lambda folder: holds_json(folder / CLAIMS_FILE, "claims"),
    frozenset({CLAIMS_FILE, "report.html", "figures"}),
)
# The files of a new project are the user's to edit, so no existing folder is ever recognised as one and replaced.
NEW_PROJECT = Folder("new or empty folder", lambda folder: False, frozenset())
