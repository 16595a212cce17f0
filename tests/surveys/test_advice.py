"""A survey is damaged, and whatever remedy its error gives is followed. The rows must never be wrong."""

import random
from datetime import date, timedelta

import pandas as pd
import pytest

from following import offered

KEPT = ("site", "start", "end", "age_min", "age_max", "examined", "positive", "cases", "burden", "hosts")


def survey(own):
    sites = ["Hale", "Ivel", "Jarn"][: own.randint(2, 3)]
    kind = own.choice(["prevalence", "cases", "burden"])
    if kind == "burden":
        return pd.DataFrame(
            [{"site": x, "burden": count} for x in sites for count in [0, 1, *own.sample(range(90), 6)]]
        )
    if kind == "cases":
        days = [date(2021, 3, 1) + timedelta(weeks=week) for week in range(5)]
        counts = ([9, 0, *own.sample(range(30), 3)] for _ in sites)
        rows = [(x, day, n) for x, some in zip(sites, counts, strict=True) for day, n in zip(days, some, strict=True)]
        return pd.DataFrame(rows, columns=["site", "date", "cases"])
    rows = [
        (site, date(year, 3, 17), *band, own.randint(120, 200), own.choice([1, own.randint(101, 119)]))
        for site in sites
        for year in (2012, 2018)
        for band in ((1, 4), (5, 14))
    ]
    return pd.DataFrame(rows, columns=["site", "date", "age_min", "age_max", "examined", "positive"])


def renamed(**headings):
    return lambda frame, own: frame.rename(columns={ours: own.choice(x.split()) for ours, x in headings.items()})


def with_column(heading, cell):
    return lambda frame, own: frame.assign(**{heading: [cell(own) for _ in range(len(frame))]})


def with_extra_row(frame, own):
    extra = frame.iloc[[own.randrange(len(frame))]].assign(ReviewState="rejected")
    return pd.concat([frame.assign(ReviewState="approved"), extra], ignore_index=True)


def with_total(frame, own):
    counts = [name for name in ("examined", "positive", "cases") if name in frame]
    keys = [name for name in ("date", "age_min", "age_max") if name in frame]
    if not counts:
        return frame
    total = frame.groupby(keys, as_index=False)[counts].sum().assign(site=own.choice(["World", "Total", "Lowlands"]))
    return pd.concat([frame, total], ignore_index=True)


def with_visits(frame, own):
    is_twice = "examined" in frame
    return frame.assign(time=[1 + (day.year > 2012) for day in frame["date"]]) if is_twice else frame


def multiplied(frame, own):
    return frame.assign(burden=frame["burden"] * own.choice([24, 50])) if "burden" in frame else frame


def with_repeated_row(frame, own):
    return frame if "burden" in frame else pd.concat([frame, frame.iloc[[0]]]).set_axis(range(5, 3 * len(frame) + 8, 3))


DAMAGES = [  # in an order in which each can follow those before
    with_total,
    with_visits,
    multiplied,
    with_extra_row,
    with_column("Intensity", lambda own: round(own.uniform(1, 200), 1)),
    with_column("altitude", lambda own: own.randint(900, 2000)),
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
        done = cli("check", "s.csv", *flags, "--json")
        assert done.status == 0, (seed, flags, done.err)
        return [[row.get(name) for name in KEPT] for row in done.json]

    followed = 0
    for seed in seeds:
        own = random.Random(seed)
        frame = survey(own)
        weekly = ["--interval", "week"] if "cases" in frame else []
        frame.to_csv("s.csv", index=False)
        right = rows(*weekly)
        for index in sorted(own.sample(range(len(DAMAGES)), own.randint(1, 2))):
            frame = DAMAGES[index](frame, own)
        frame.to_csv("s.csv", index=not isinstance(frame.index, pd.RangeIndex) or frame.index.start > 0)
        first = cli("check", "s.csv", *weekly)
        if first.status == 0:
            assert rows(*weekly) == right, (seed, first.err)
            continue
        assert first.status == 2
        # Where the file could mean two things each is offered, and the user knows which is theirs.
        readings = [rows(*weekly, *flags) for flags in offered(first.err)]
        assert not readings or right in readings, (seed, first.err)
        assert len(readings) < 2 or "\n  With --" not in first.err or "Choose one" in first.err, (seed, first.err)
        followed += len(readings) == 1
    assert followed > len(seeds) / 10
