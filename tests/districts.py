"""A simulated country of six districts, and its prevalences worked out without wormfit.

Infection is SIS with a recovery rate of 0.5 a year, so prevalence follows a logistic curve between rounds.
"""

import json

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

MODEL = """
time_unit = "year"
flows = [{ from = "S", to = "I", rate = "beta * S * I" }, { from = "I", to = "S", rate = "0.5 * I" }]
populations.people = { role = "host", compartments = ["S", "I"], infected = ["I"] }
parameters = { beta = 1.0, coverage = 0.7 }
initial = { S = 0.5, I = 0.5 }
fit = { scale = "beta" }
events.treatment = { moves = [{ from = "I", to = "S", share = "coverage" }], cost = "2 * coverage * hosts" }
"""
# Each is a box of half a degree, given by its south-west corner. The names are awkward on purpose.
CORNERS = {
    "NA": (6, 10),
    "=Lakes": (6, 10.5),
    "<b>Hills": (6, 11),
    "007": (6.5, 10),
    "Côte": (6.5, 10.5),
    "Far": (6.5, 11),
}
UNSURVEYED = "Far"
TREATED = {"=Lakes": range(2016, 2021), "Far": range(2012, 2021)}  # the years with a round, each on 1 July


def box(south, west, side=0.5):
    ring = [[west, south], [west + side, south], [west + side, south + side], [west, south + side], [west, south]]
    return {"type": "Polygon", "coordinates": [ring]}


def geojson(geometries, **further):
    """Return a boundary file, from each name and its geometry."""
    pairs = geometries.items() if isinstance(geometries, dict) else geometries
    features = [{"type": "Feature", "properties": {"name": name}, "geometry": shape} for name, shape in pairs]
    return json.dumps({"type": "FeatureCollection", "features": features, **further})


BOUNDARIES = geojson({name: box(*corner) for name, corner in CORNERS.items()})


def survey(per_district=4):
    """Return baseline surveys from 2015, before any surveyed district was treated."""
    random, rows = np.random.default_rng(3), []
    for name in [name for name in CORNERS if name != UNSURVEYED]:
        for north, east in CORNERS[name] + random.uniform(0.02, 0.48, (per_district, 2)):
            prevalence = 1 / (1 + np.exp(1.5 - 1.5 * (east - 10) + random.normal(0, 0.4)))
            row = {"site": f"v{len(rows) + 1}", "latitude": round(north, 4), "longitude": round(east, 4)}
            rows.append(row | {"year": 2015, "examined": 80, "positive": random.binomial(80, prevalence)})
    return pd.DataFrame(rows)


def history():
    rows = [(name, f"{year}-07-01") for name, years in TREATED.items() for year in years]
    return pd.DataFrame(rows, columns=["district", "date"])


def km_between(first, second):
    def in_space(places):
        north, east = np.radians(places).T
        return 6371 * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])

    return cdist(in_space(first), in_space(second))


def r0_over(name, draws, places, random, side=8):
    """Return R0 in a grid of new villages over a district, by draw, from the exact conditional normal distribution."""
    steps = (np.arange(side) + 0.5) / side / 2
    grid = CORNERS[name] + np.array([[north, east] for north in steps for east in steps])
    known, across, among = km_between(places, places), km_between(places, grid), km_between(grid, grid)
    totals = []
    for index, (sd, length) in enumerate(zip(draws["R0: sd(gp)"], draws["R0: range(gp)"], strict=True)):
        weights = np.linalg.solve(np.exp(-known / length), np.exp(-across / length))
        factor = np.linalg.cholesky(np.exp(-among / length) - np.exp(-across / length).T @ weights)
        field = draws["R0: gp"][index] @ weights + sd * factor @ random.normal(size=len(grid))
        own = draws["R0: sd(site)"][index] * random.normal(size=(8, len(grid)))
        totals.append((np.log(draws["R0_typical"][index] - 1) + field + own).ravel())
    return 1 + np.exp(totals)


def after_rounds(r0, rounds, until, coverage=0.7):
    """Return the prevalence at the time `until`, after rounds at these times, starting from the equilibrium."""
    settled = prevalence = 1 - 1 / r0
    for time, following in zip(rounds, [*rounds[1:], until], strict=False):
        treated = prevalence * (1 - coverage)
        prevalence = settled / (1 + (settled / treated - 1) * np.exp(-0.5 * (r0 - 1) * (following - time)))
    return prevalence
