"""An outbreak whose latent stage lasts a tenth of a second, against its twin without that stage."""

import tempfile
from pathlib import Path

from measure import WORMFIT, cold, row

MODEL = """
format = 1
time_unit = "day"
flows = [{ from = "S", to = "%s", rate = "beta * S * I / 763" }, { from = "I", to = "R", rate = "gamma * I" }, %s]
initial = { S = 762, I = 1 }

[populations.pupils]
role = "host"
compartments = ["S", %s, "R"]
infected = [%s]

[parameters]
beta = { value = 1.7, prior = { dist = "normal", mu = 2, sigma = 1, lower = 0 } }
gamma = { value = 0.5, prior = { dist = "normal", mu = 0.4, sigma = 0.5, lower = 0 } }
"""
COUNTS = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)


def main() -> None:
    latent = ("E", '{ from = "E", to = "I", rate = "1e6 * E" }', '"E", "I"', '"E", "I"')
    processes = []
    with tempfile.TemporaryDirectory() as folder:
        model, survey = Path(folder) / "model.toml", Path(folder) / "survey.csv"
        survey.write_text("time,count\n" + "".join(f"{day},{count}\n" for day, count in enumerate(COUNTS, 1)))
        for parts in (latent, ("I", "", '"I"', '"I"')):
            model.write_text(MODEL % parts)
            processes.append(cold([*WORMFIT, "fit", model, survey, "--out", "run"]))
    stiff, twin = processes
    details = f"{stiff.seconds:.0f} s, {twin.seconds:.0f} s; exit statuses {stiff.status} and {twin.status}"
    row("A stiff outbreak, cold, against its twin", f"{stiff.seconds / twin.seconds:.1f} times as long ({details})")
