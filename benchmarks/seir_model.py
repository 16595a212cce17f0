"""An SEIR model of any size, by age and place. Hosts leave each band of age at a constant rate, as in the peers."""

from typing import Any

import numpy as np

from peers import seir_data as seir


def model(ages: int, places: int = 1, waning: float = 0.0) -> dict[str, Any]:
    """Return the document of an SEIR model with this many ages and places."""
    document: dict[str, Any] = {
        "time_unit": "day",
        "strata": {"age": {"breaks": (np.arange(ages) * 80 / ages).round(3).tolist(), "ageing": "rate"}},
        "populations": {"people": {"role": "host", "compartments": list("SEIR"), "infected": ["E", "I"]}},
        "flows": [
            {"from": "S", "to": "E", "rate": "beta * S * mix(contacts, I / (S + E + I + R))"},
            {"from": "E", "to": "I", "rate": f"{seir.INCUBATION} * E", "name": "onset"},
            {"from": "I", "to": "R", "rate": "gamma * I"},
        ],
        "parameters": {
            "beta": 0.05,
            "gamma": {"value": 0.2, "prior": {"dist": "lognormal", "mu": float(np.log(0.2)), "sigma": 0.2}},
            "seed": {"value": 20, "prior": {"dist": "lognormal", "mu": 3, "sigma": 1}},
            "contacts": {"by": ["age", "age"], "value": seir.contacts(ages).tolist()},
        },
        "initial": {"S": seir.PEOPLE / ages, "I": f"seed / {ages}"},
        "fit": {"scale": "beta"},
    }
    if waning:  # with births and deaths too, so that it has an endemic state
        document["flows"] += [{"from": "R", "to": "S", "rate": f"{waning} * R"}, {"to": "S", "rate": "births"}]
        document["flows"] += [{"from": name, "rate": f"{name} / 25000"} for name in "SEIR"]
        document["parameters"]["births"] = 40
    if places > 1:
        document["strata"]["place"] = {"levels": [f"p{number}" for number in range(places)]}
        document["parameters"]["births"] = {"by": "place", "value": list(range(30, 30 + places))}
        document["parameters"]["visits"] = {"by": ["place", "place"], "value": (np.eye(places) + 0.01).tolist()}
        document["flows"][0]["rate"] = "beta * S * mix(visits, mix(contacts, I / (S + E + I + R)))"
    document["populations"]["people"] |= {"strata": list(document["strata"]), "reported": ["onset"]}
    return document
