"""Small models of the kinds that strangers write, made from a seed. Time is in days."""

from dataclasses import dataclass, field

import numpy as np

YEAR = 365.0


@dataclass
class Made:
    """`beta` multiplies every infection of a host, and `treat` clears infection."""

    document: dict
    traits: list = field(default_factory=list)
    yearly: list = field(default_factory=list)  # times of the year about which a rate changes abruptly
    dated: list = field(default_factory=list)  # likewise, once


def make(seed):
    random = np.random.default_rng([seed, 12])
    document = {"format": 1, "time_unit": "day", "populations": {}, "flows": [], "initial": {}, "stages": {}}
    document["parameters"] = {"beta": 1.0, "treat": 0.0}
    made = Made(document)
    (_burden if random.random() < 0.2 else _hosts)(_Builder(made, random))
    return made


def treat_in_rounds(made, seed):
    """Rounds that go on for ever, and in half of the models a table of rain that transmission follows."""
    b, document = _Builder(made, np.random.default_rng([seed, 15])), made.document
    moves = []
    for name in document["initial"]:
        if name[0] in "EI" and b.random.random() < (1 if name[0] == "I" else 0.5):
            moves.append({"from": name, "to": f"S{name[1:]}", "share": f"{b.size(0.5, 1)} * cover"})
        elif name == "M" or (name in "UV" and b.has("larvicide", 0.5)):
            moves.append({"from": name, "share": "0.9 * cover"})
    document["parameters"]["cover"] = b.size(0.3, 0.95)
    document["events"] = {"dose": {"moves": moves}}
    document["rounds"] = [{"first": float(b.random.choice([0, 40.5, 100])), "every": YEAR / b.random.integers(1, 4)}]
    if b.has("rain", 0.5):
        between = str(b.random.choice(["linear", "step"]))
        document["inputs"] = {
            "rain": {"values": [b.size(0.7, 1.4) for _ in range(12)], "between": between, "repeat": True}
        }
        document["period"] = YEAR
        made.yearly += list((np.arange(12) + (0.5 if between == "linear" else 0)) * YEAR / 12)
        for flow in document["flows"]:
            flow["rate"] = flow["rate"].replace("beta", "beta * rain")


class _Builder:
    def __init__(self, made, random):
        self.made, self.random, self.document = made, random, made.document

    def size(self, low, high):
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.4g}")

    def has(self, trait, chance):
        if self.random.random() < chance:
            self.made.traits.append(trait)
        return trait in self.made.traits

    def flow(self, source, target, rate, **more):
        ends = {key: end for key, end in (("from", source), ("to", target)) if end}
        self.document["flows"].append({**ends, "rate": rate, **more})

    def population(self, name, role, initial, infected):
        self.document["populations"][name] = {"role": role, "compartments": list(initial), "infected": infected}
        self.document["initial"] |= initial

    def season(self):
        """A factor of a rate."""
        if not self.has("season", 0.2):
            return "1"
        self.document["period"] = YEAR
        if self.has("wet season", 0.4):
            start, end = round(self.random.uniform(20, 150)), round(self.random.uniform(200, 340))
            self.made.yearly += [start, end]
            return f"(0.5 + step(mod(t, 365) - {start}) * step({end} - mod(t, 365)))"
        return f"(1 + {self.size(0.1, 0.7)} * cos(2 * pi * (t - {self.size(10, 300)}) / 365))"

    def clearance(self):
        """The rate of treatment, with any campaigns."""
        if not self.has("campaigns", 0.3):
            return "treat"
        day, days, kill = round(self.random.uniform(30, 330)), self.size(0.2, 14), self.size(0.3, 2.5)
        shape = str(self.random.choice(["cosine", "mod", "smooth", "dated"]))
        self.made.traits.append(shape)
        edges = [day - days / 2, day + days / 2]
        if shape == "dated":
            self.made.dated += [400 + edge for edge in edges]
            return f"(treat + {kill / days} * step(t - {400 + edges[0]}) * step({400 + edges[1]} - t))"
        self.document["period"] = YEAR
        self.made.yearly += [day + days * n / 2 for n in range(-4, 5)] if shape == "smooth" else edges
        pulse = {
            "cosine": f"step(cos(2 * pi * (t - {day}) / 365) - cos(pi * {days} / 365))",
            "mod": f"step({days} - mod(t - {edges[0]}, 365))",
            "smooth": f"exp(-(sin(pi * (t - {day}) / 365) * 365 / pi / {days / 2})**2)",
        }[shape]
        return f"(treat + {kill / days} * {pulse})"


def _hosts(b):
    groups = range(b.random.integers(2, 4) if b.has("groups", 0.35) else 1)
    season, clearance = b.season(), b.clearance()
    is_periodic = "period" in b.document
    gamma = b.size(0.002, 0.05 if is_periodic else 0.5)
    mu = gamma * b.size(1e-6, 1e-3) if not is_periodic and b.has("far apart", 0.3) else gamma * b.size(0.02, 0.5)
    births, latent, immune = b.has("births", 0.65), b.has("stages", 0.35), b.has("immunity", 0.5)
    again = b.size(0.2, 8) if immune and not is_periodic and b.has("reinfection", 0.5) else 0
    total = float(b.random.choice([1, 1000, 1e7]))
    letters = ["S", *["E"] * latent, "I", *["R"] * immune]
    initial, sizes = {}, b.random.dirichlet([4] * len(groups)) * total
    for g in groups:
        sick = b.size(0.001, 0.4)
        initial |= {f"{x}{g}": float(sizes[g] * {"S": 1 - sick, "I": sick}.get(x, 0)) for x in letters}
    b.population("hosts", "host", initial, [name for name in initial if name[0] in "EI"])

    def infectious():
        return "(" + " + ".join(f"{b.size(0.2, 3)} * I{g}" for g in groups) + f") / {total}"

    source = _vectors(b, infectious(), season) if b.has("vector", 0.35) else None
    for g in groups:
        force = f"beta * {b.size(0.3, 2)} * {source}" if source else f"beta * {season} * {infectious()}"
        entry = f"{letters[1]}{g}"
        b.flow(f"S{g}", entry, f"{force} * S{g}")
        if latent:
            b.document["stages"][entry] = int(b.random.integers(1, 5))
            b.flow(entry, f"I{g}", f"{gamma * b.size(0.5, 10)} * {entry}", progress=True)
        b.flow(f"I{g}", f"R{g}" if immune else f"S{g}", f"{gamma} * I{g}")
        b.flow(f"I{g}", f"S{g}", f"{clearance} * I{g}")
        if immune and (not births or b.random.random() < 0.5):
            b.flow(f"R{g}", f"S{g}", f"{mu * b.size(0.5, 5)} * R{g}")
        if again:
            b.flow(f"R{g}", entry, f"{again} * {force} * R{g}")
        if births:
            b.flow(None, f"S{g}", str(mu * float(sizes[g])))
            for x in letters:
                b.flow(f"{x}{g}", None, f"{mu * (b.size(1, 3) if x == 'I' else 1)} * {x}{g}")


def _vectors(b, infectious, season):
    count, death = b.size(1e2, 1e6), b.size(0.03, 0.5)
    b.population("vectors", "vector", {"U": 0.8 * count, "V": 0.01 * count}, ["V"])
    if b.has("density dependence", 0.5):
        b.flow(None, "U", f"{3 * death} * (U + V) / (1 + 2 * (U + V) / ({count} * {season}))")
    else:
        b.flow(None, "U", f"{death * count} * {season}")
    b.flow("U", "V", f"{death * b.size(0.05, 2)} * U * {infectious}")
    b.flow("U", None, f"{death} * U")
    b.flow("V", None, f"{death} * V")
    return f"V / {count}"


def _burden(b):
    b.made.traits.append("burden")
    season, clearance = b.season(), b.clearance()
    death, decay, k, z = b.size(0.001, 0.01), b.size(0.01, 0.3), b.size(0.2, 2), float(np.exp(-b.size(0.005, 0.1)))
    b.population("hosts", "host", {"M": b.size(1, 50)}, ["M"])
    b.population("soil", "environment", {"L": 1.0}, ["L"])
    eggs = f"M * (1 + M * {(1 - z) / k})**{-k - 1}"
    if b.has("mating", 0.4):
        eggs += f" * (1 - ((1 + M * {(1 - z) / k}) / (1 + M * {(2 - z) / k}))**{k + 1})"
        b.document["parameters"]["beta"] = b.size(1.5, 8)
    scale = b.size(0.01, 1e4)
    b.flow(None, "M", f"beta * {season} * {death / scale} * L", infection=True)
    b.flow("M", None, f"({death} + {clearance}) * M")
    b.flow(None, "L", f"{decay * scale} * {eggs}")
    b.flow("L", None, f"{decay} * L")


def make_places(seed):
    """The document of a model in which hosts travel, in numbers that keep each place's size or restore it yearly."""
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
