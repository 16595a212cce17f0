"""A survey is damaged, and whatever remedy its error gives is followed. The rows must never be wrong."""

import random
from datetime import date, timedelta

import pandas as pd
import pytest

from following import offered

COMPARED = ("site", "start", "end", "age_min", "age_max", "examined", "positive", "cases", "burden", "hosts")


def random_survey(rng):
    """Return a tidy survey of prevalences, weekly cases or hosts' counts."""
    sites = ["Hale", "Ivel", "Jarn"][: rng.randint(2, 3)]
    kind = rng.choice(["prevalence", "cases", "burden"])
    if kind == "burden":
        return pd.DataFrame(
            [{"site": x, "burden": count} for x in sites for count in [0, 1, *rng.sample(range(90), 6)]]
        )
    if kind == "cases":
        days = [date(2021, 3, 1) + timedelta(weeks=week) for week in range(5)]
        counts = ([9, 0, *rng.sample(range(30), 3)] for _ in sites)
        rows = [(x, day, n) for x, some in zip(sites, counts, strict=True) for day, n in zip(days, some, strict=True)]
        return pd.DataFrame(rows, columns=["site", "date", "cases"])
    rows = [
        (site, date(year, 3, 17), *band, rng.randint(120, 200), rng.choice([1, rng.randint(101, 119)]))
        for site in sites
        for year in (2012, 2018)
        for band in ((1, 4), (5, 14))
    ]
    return pd.DataFrame(rows, columns=["site", "date", "age_min", "age_max", "examined", "positive"])


def renamed(**headings):
    """Return a damage that gives each of these columns one of its other headings."""
    return lambda frame, rng: frame.rename(
        columns={standard: rng.choice(others.split()) for standard, others in headings.items()}
    )


def with_column(heading, cell):
    """Return a damage that adds a column of random cells."""
    return lambda frame, rng: frame.assign(**{heading: [cell(rng) for _ in range(len(frame))]})


def with_rejected_row(frame, rng):
    extra = frame.iloc[[rng.randrange(len(frame))]].assign(ReviewState="rejected")
    return pd.concat([frame.assign(ReviewState="approved"), extra], ignore_index=True)


def with_total(frame, rng):
    counts = [name for name in ("examined", "positive", "cases") if name in frame]
    keys = [name for name in ("date", "age_min", "age_max") if name in frame]
    if not counts:
        return frame
    total = frame.groupby(keys, as_index=False)[counts].sum().assign(site=rng.choice(["World", "Total", "Lowlands"]))
    return pd.concat([frame, total], ignore_index=True)


def with_visits(frame, rng):
    """Add a column `time` that only numbers the two visits."""
    is_twice = "examined" in frame
    return frame.assign(time=[1 + (day.year > 2012) for day in frame["date"]]) if is_twice else frame


def multiplied(frame, rng):
    return frame.assign(burden=frame["burden"] * rng.choice([24, 50])) if "burden" in frame else frame


def with_repeated_row(frame, rng):
    return frame if "burden" in frame else pd.concat([frame, frame.iloc[[0]]]).set_axis(range(5, 3 * len(frame) + 8, 3))


DAMAGES = [  # in an order in which each can follow those before
    with_total,
    with_visits,
    multiplied,
    with_rejected_row,
    with_column("Intensity", lambda rng: round(rng.uniform(1, 200), 1)),
    with_column("altitude", lambda rng: rng.randint(900, 2000)),
    with_repeated_row,
    renamed(positive="sick prev cases", cases="value reported", burden="FEC"),
    renamed(examined="seen"),
    renamed(age_min="Age1", age_max="Age2"),
    renamed(date="Necropsy_date"),
]


@pytest.mark.parametrize(
    "seeds", [[*range(40), 475, 1637], pytest.param(range(40, 3000), marks=pytest.mark.validate)], ids=["quick", "long"]
)
def test_no_remedy_ends_in_wrong_rows(cli, seeds):
    def rows(*flags):
        outcome = cli("check", "s.csv", *flags, "--json")
        assert outcome.status == 0, (seed, flags, outcome.err)
        return [[row.get(name) for name in COMPARED] for row in outcome.json]

    followed = 0
    for seed in seeds:
        rng = random.Random(seed)
        frame = random_survey(rng)
        weekly = ["--interval", "week"] if "cases" in frame else []
        frame.to_csv("s.csv", index=False)
        true_rows = rows(*weekly)
        for index in sorted(rng.sample(range(len(DAMAGES)), rng.randint(1, 2))):
            frame = DAMAGES[index](frame, rng)
        frame.to_csv("s.csv", index=not isinstance(frame.index, pd.RangeIndex) or frame.index.start > 0)
        first = cli("check", "s.csv", *weekly)
        if first.status == 0:
            assert rows(*weekly) == true_rows, (seed, first.err)
            continue
        assert first.status == 2
        # Where the file could mean two things each is offered, and the user knows which is theirs.
        readings = [rows(*weekly, *flags) for flags in offered(first.err)]
        assert not readings or true_rows in readings, (seed, first.err)
        assert len(readings) < 2 or "\n  With --" not in first.err or "Choose one" in first.err, (seed, first.err)
        followed += len(readings) == 1
    assert followed > len(seeds) / 10
