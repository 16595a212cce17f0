"""Generate small models of the kinds that users write, from a seed. Time is in days. `oracle.py` solves them."""

from dataclasses import dataclass, field

import numpy as np

YEAR = 365.0


@dataclass
class GeneratedModel:
    """A model file's document, with what the oracle needs to know of it.

    `beta` multiplies every infection of a host, and `treat` clears infection.
    """

    document: dict
    traits: list = field(default_factory=list)  # the features that were drawn, such as "season" or "mating"
    yearly: list = field(default_factory=list)  # times of the year about which a rate changes abruptly
    dated: list = field(default_factory=list)  # times at which a rate changes abruptly just once


def make(seed):
    """Return the model of one seed: hosts in compartments or, for one seed in five, a mean worm burden."""
    random = np.random.default_rng([seed, 12])
    document = {"format": 1, "time_unit": "day", "populations": {}, "flows": [], "initial": {}, "stages": {}}
    document["parameters"] = {"beta": 1.0, "treat": 0.0}
    generated = GeneratedModel(document)
    add_flows = _add_burden if random.random() < 0.2 else _add_hosts
    add_flows(_Builder(generated, random))
    return generated


def treat_in_rounds(generated, seed):
    """Add rounds that go on for ever and, to half of the models, a table of rain that transmission follows."""
    builder, document = _Builder(generated, np.random.default_rng([seed, 15])), generated.document
    moves = []
    for name in document["initial"]:
        if name[0] in "EI" and builder.random.random() < (1 if name[0] == "I" else 0.5):
            moves.append({"from": name, "to": f"S{name[1:]}", "share": f"{builder.size(0.5, 1)} * cover"})
        elif name == "M" or (name in "UV" and builder.has("larvicide", 0.5)):
            moves.append({"from": name, "share": "0.9 * cover"})
    document["parameters"]["cover"] = builder.size(0.3, 0.95)
    document["events"] = {"dose": {"moves": moves}}
    document["rounds"] = [
        {"first": float(builder.random.choice([0, 40.5, 100])), "every": YEAR / builder.random.integers(1, 4)}
    ]
    if builder.has("rain", 0.5):
        between = str(builder.random.choice(["linear", "step"]))
        document["inputs"] = {
            "rain": {"values": [builder.size(0.7, 1.4) for _ in range(12)], "between": between, "repeat": True}
        }
        document["period"] = YEAR
        generated.yearly += list((np.arange(12) + (0.5 if between == "linear" else 0)) * YEAR / 12)
        for flow in document["flows"]:
            flow["rate"] = flow["rate"].replace("beta", "beta * rain")


class _Builder:
    """A model under construction, with its random generator."""

    def __init__(self, generated, random):
        self.generated, self.random, self.document = generated, random, generated.document

    def size(self, low, high):
        """Draw a log-uniform number, to four figures."""
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.4g}")

    def has(self, trait, chance):
        """Give the model a trait with this chance, and return whether it has the trait."""
        if self.random.random() < chance:
            self.generated.traits.append(trait)
        return trait in self.generated.traits

    def flow(self, source, target, rate, **more):
        ends = {key: end for key, end in (("from", source), ("to", target)) if end}
        self.document["flows"].append({**ends, "rate": rate, **more})

    def population(self, name, role, initial, infected):
        self.document["populations"][name] = {"role": role, "compartments": list(initial), "infected": infected}
        self.document["initial"] |= initial

    def season(self):
        """Return a seasonal factor for a rate, which is "1" for most models."""
        if not self.has("season", 0.2):
            return "1"
        self.document["period"] = YEAR
        if self.has("wet season", 0.4):
            start, end = round(self.random.uniform(20, 150)), round(self.random.uniform(200, 340))
            self.generated.yearly += [start, end]
            return f"(0.5 + step(mod(t, 365) - {start}) * step({end} - mod(t, 365)))"
        return f"(1 + {self.size(0.1, 0.7)} * cos(2 * pi * (t - {self.size(10, 300)}) / 365))"

    def clearance(self):
        """Return the rate of treatment, with any campaigns."""
        if not self.has("campaigns", 0.3):
            return "treat"
        day, days, kill = round(self.random.uniform(30, 330)), self.size(0.2, 14), self.size(0.3, 2.5)
        shape = str(self.random.choice(["cosine", "mod", "smooth", "dated"]))
        self.generated.traits.append(shape)
        edges = [day - days / 2, day + days / 2]
        if shape == "dated":
            self.generated.dated += [400 + edge for edge in edges]
            return f"(treat + {kill / days} * step(t - {400 + edges[0]}) * step({400 + edges[1]} - t))"
        self.document["period"] = YEAR
        self.generated.yearly += [day + days * n / 2 for n in range(-4, 5)] if shape == "smooth" else edges
        pulse = {
            "cosine": f"step(cos(2 * pi * (t - {day}) / 365) - cos(pi * {days} / 365))",
            "mod": f"step({days} - mod(t - {edges[0]}, 365))",
            "smooth": f"exp(-(sin(pi * (t - {day}) / 365) * 365 / pi / {days / 2})**2)",
        }[shape]
        return f"(treat + {kill / days} * {pulse})"


def _add_hosts(builder):
    """Add hosts in one to three groups, which may have births, latency, immunity and a vector."""
    groups = range(builder.random.integers(2, 4) if builder.has("groups", 0.35) else 1)
    season, clearance = builder.season(), builder.clearance()
    is_periodic = "period" in builder.document
    gamma = builder.size(0.002, 0.05 if is_periodic else 0.5)
    mu = (
        gamma * builder.size(1e-6, 1e-3)
        if not is_periodic and builder.has("far apart", 0.3)
        else gamma * builder.size(0.02, 0.5)
    )
    births, latent, immune = builder.has("births", 0.65), builder.has("stages", 0.35), builder.has("immunity", 0.5)
    reinfection = builder.size(0.2, 8) if immune and not is_periodic and builder.has("reinfection", 0.5) else 0
    total = float(builder.random.choice([1, 1000, 1e7]))
    letters = ["S", *(["E"] if latent else []), "I", *(["R"] if immune else [])]
    initial, sizes = {}, builder.random.dirichlet([4] * len(groups)) * total
    for group in groups:
        sick = builder.size(0.001, 0.4)
        initial |= {
            f"{letter}{group}": float(sizes[group] * {"S": 1 - sick, "I": sick}.get(letter, 0)) for letter in letters
        }
    builder.population("hosts", "host", initial, [name for name in initial if name[0] in "EI"])

    def infectious():
        return "(" + " + ".join(f"{builder.size(0.2, 3)} * I{group}" for group in groups) + f") / {total}"

    source = _add_vectors(builder, infectious(), season) if builder.has("vector", 0.35) else None
    for group in groups:
        force = f"beta * {builder.size(0.3, 2)} * {source}" if source else f"beta * {season} * {infectious()}"
        entry = f"{letters[1]}{group}"
        builder.flow(f"S{group}", entry, f"{force} * S{group}")
        if latent:
            builder.document["stages"][entry] = int(builder.random.integers(1, 5))
            builder.flow(entry, f"I{group}", f"{gamma * builder.size(0.5, 10)} * {entry}", progress=True)
        builder.flow(f"I{group}", f"R{group}" if immune else f"S{group}", f"{gamma} * I{group}")
        builder.flow(f"I{group}", f"S{group}", f"{clearance} * I{group}")
        if immune and (not births or builder.random.random() < 0.5):
            builder.flow(f"R{group}", f"S{group}", f"{mu * builder.size(0.5, 5)} * R{group}")
        if reinfection:
            builder.flow(f"R{group}", entry, f"{reinfection} * {force} * R{group}")
        if births:
            builder.flow(None, f"S{group}", str(mu * float(sizes[group])))
            for letter in letters:
                builder.flow(
                    f"{letter}{group}", None, f"{mu * (builder.size(1, 3) if letter == 'I' else 1)} * {letter}{group}"
                )


def _add_vectors(builder, infectious, season):
    """Add a vector, and return the expression for its infected share."""
    count, death = builder.size(1e2, 1e6), builder.size(0.03, 0.5)
    builder.population("vectors", "vector", {"U": 0.8 * count, "V": 0.01 * count}, ["V"])
    if builder.has("density dependence", 0.5):
        builder.flow(None, "U", f"{3 * death} * (U + V) / (1 + 2 * (U + V) / ({count} * {season}))")
    else:
        builder.flow(None, "U", f"{death * count} * {season}")
    builder.flow("U", "V", f"{death * builder.size(0.05, 2)} * U * {infectious}")
    builder.flow("U", None, f"{death} * U")
    builder.flow("V", None, f"{death} * V")
    return f"V / {count}"


def _add_burden(builder):
    """Add a mean worm burden with crowding, which may need mating, and its stage in the soil."""
    builder.generated.traits.append("burden")
    season, clearance = builder.season(), builder.clearance()
    death, decay, k, z = (
        builder.size(0.001, 0.01),
        builder.size(0.01, 0.3),
        builder.size(0.2, 2),
        float(np.exp(-builder.size(0.005, 0.1))),
    )
    builder.population("hosts", "host", {"M": builder.size(1, 50)}, ["M"])
    builder.population("soil", "environment", {"L": 1.0}, ["L"])
    eggs = f"M * (1 + M * {(1 - z) / k})**{-k - 1}"
    if builder.has("mating", 0.4):
        eggs += f" * (1 - ((1 + M * {(1 - z) / k}) / (1 + M * {(2 - z) / k}))**{k + 1})"
        builder.document["parameters"]["beta"] = builder.size(1.5, 8)
    scale = builder.size(0.01, 1e4)
    builder.flow(None, "M", f"beta * {season} * {death / scale} * L", infection=True)
    builder.flow("M", None, f"({death} + {clearance}) * M")
    builder.flow(None, "L", f"{decay * scale} * {eggs}")
    builder.flow("L", None, f"{decay} * L")


def make_places(seed):
    """Return a model in which hosts travel, in numbers that keep each place's size or restore it yearly."""
    random = np.random.default_rng([seed, 26])
    sizes = np.round(10 ** random.uniform(2.5, 4, random.integers(2, 4)))
    travel, is_seasonal = ("equal", "herding", "equal", "each")[seed % 4], seed % 4 != 2
    letters, flows, initial = ["S", *["E"] * int(random.integers(2)), "I"], [], {}
    season = f"(1 + {random.uniform(0.05, 0.3):.3f} * cos(2 * pi * t / 365))" if is_seasonal else "1"
    for n, size in enumerate(sizes):
        sick = float(np.round(size * random.uniform(0, 0.3)))
        initial |= {f"{x}{n}": {"S": float(size) - sick, "I": sick}.get(x, 0.0) for x in letters}
        force = f"beta * {random.uniform(0.04, 0.1) / size:.4g} * {season} * I{n}"
        rates = [force, *["0.1"] * (len(letters) - 2), "0.02"]
        for source, target, rate in zip(letters, [*letters[1:], "S"], rates, strict=True):
            flows.append({"from": f"{source}{n}", "to": f"{target}{n}", "rate": f"{rate} * {source}{n}"})
    for n in range(1, len(sizes)):
        number = f"{sizes.min() * random.uniform(5e-4, 1e-3):.3g}"
        out, back = number, number
        if travel == "herding":  # out for 100 days, and back twice as fast for 50
            out = f"{number} * step(mod(t, 365) - 60) * step(160 - mod(t, 365))"
            back = f"2 * {number} * step(mod(t, 365) - 250) * step(300 - mod(t, 365))"
        for a, b, rate in ((n - 1, n, out), (n, n - 1, back)):
            whole = str(sizes[a]) if travel == "each" else " + ".join(f"{x}{a}" for x in letters)
            flows += [{"from": f"{x}{a}", "to": f"{x}{b}", "rate": f"{rate} * {x}{a} / ({whole})"} for x in letters]
    hosts = {"role": "host", "compartments": list(initial), "infected": [x for x in initial if x[0] != "S"]}
    document = {"time_unit": "day", "populations": {"hosts": hosts}, "flows": flows, "initial": initial}
    return (
        document | {"parameters": {"beta": 1.0}, "fit": {"scale": "beta"}} | ({"period": YEAR} if is_seasonal else {})
    )
