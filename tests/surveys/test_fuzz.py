"""Whatever is in a file, a date or an expression, the answer is a reading or a refusal, and it comes soon."""

import random
import signal
import tomllib
from contextlib import suppress

import pytest

import wormfit
from examples import ROOT, case
from wormfit.spec.expressions.expression import parse
from wormfit.surveys.notation import dates
from wormfit.surveys.notation.numbers import CellError
from writing import FRAMES, GRIDS, save_table

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
VOCABULARY = tomllib.loads((ROOT / "inference" / "wormfit" / "surveys" / "notation" / "words.toml").read_text())
WORDS = [x.strip() for table in VOCABULARY.values() for text in table.values() for x in str(text).split(",")[:3]]
HEADINGS = [*VOCABULARY["columns"], *VOCABULARY["weak_columns"], "individuals", "row", "#date", "2010"]
BITS = [*'0123456789,;"\n.-/%()[]<>+#:^* ²٣é\t=', "2019", "W", "Q", "12/50", "1e999", "9" * 40, "(" * 300, "nan", "²"]
CELLS = [
    "0",
    "1",
    "7",
    "50",
    "0.3",
    "24%",
    "12/50",
    "3 (6%)",
    "",
    "NA",
    "Total",
    "2019",
    "2019-W05",
    "5-9",
    "pos",
    "2008/09",
]
CELLS += ["9" * 30, "²", "0/0", "0 (0-0)", "1e5", "-1", "0001-01-01", "2999-12-31", "20 (10-30)", "inf", "[5,3)", "<0"]


def random_text(rng):
    """Return a short string of punctuation, numbers and words from the vocabulary."""
    return "".join(rng.choice(BITS if rng.random() < 0.7 else WORDS) for _ in range(rng.randint(1, 8)))


def mutated(rng, content):
    """Return the content with a few bytes replaced, deleted or repeated."""
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(content) + 1)
        new = rng.choice([random_text(rng).encode(), b"", rng.randbytes(1), content[rng.randrange(at + 1) : at]])
        content[at : at + rng.choice([0, 1, 1, 5])] = new
    return bytes(content)


def random_table(rng):
    """Return a small table with known headings and awkward cells."""
    header = [*rng.choice([["n", "positive"], ["cases", "date"], ["result"], ["prevalence"], []])]
    header += rng.sample(HEADINGS, rng.randint(1, 3))
    rows = [[rng.choice(CELLS[: rng.choice([4, 99])]) for _ in header] for _ in range(rng.randint(1, 4))]
    return "\n".join(";".join(row) for row in [header, *rows]).encode()


@pytest.mark.parametrize("count", [400, pytest.param(30_000, marks=pytest.mark.validate)])
def test_no_traceback_and_no_hang(count, tmp_path):
    def hung(*_):
        pytest.exit(f"seed {seed} hangs", 1)

    samples = [path.read_bytes() for path in sorted(case("files").iterdir())]
    samples += [
        save_table([["site", "n", "positive"], ["a", 9, 1]], form, tmp_path).read_bytes() for form in (*GRIDS, *FRAMES)
    ]
    previous_handler, path = signal.signal(signal.SIGALRM, hung), tmp_path / "fuzzed"
    try:
        for seed in range(count):
            signal.alarm(60)
            rng = random.Random(seed)
            for content in (mutated(rng, rng.choice(samples)), random_table(rng)):
                path.write_bytes(content)
                with suppress(wormfit.InputError):
                    wormfit.check(path, interval=rng.choice([None] * 8 + ["week", "year-from-may", "since-last"]))
            with suppress(CellError):
                start, end = dates.parse_span(random_text(rng), rng.choice([None, "dmy", "stata"]))
                assert start.year <= end.year
            with suppress(wormfit.InputError):
                parse(random_text(rng), "a rate")
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous_handler)
