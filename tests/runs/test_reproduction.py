"""The bundled papers are reproduced, and exactly the known claims of each fail."""

import pytest

import wormfit

# A few words of each claim that does not hold.
FAILING = {
    "onchocerciasis": [
        "Table 2's",
        "Figure 1 shows",
        "index of epsilon",
        "index of mu_H",
        "no trapping",
        "Traps alone",
    ],
    "thelaziasis": ["fourth root", "one class of burden"],
    "guinea-worm": [
        "Figure 4's",
        "Figure 5's R0 follows",
        "averaged R0",
        "light burdens contribute more",
        "copepod life",
        "over 5 days",
        "more heavily",
        "raises transmission",
        "At the baseline",
    ],
}


@pytest.mark.parametrize(
    "paper", ["onchocerciasis", *(pytest.param(name, marks=pytest.mark.validate) for name in list(FAILING)[1:])]
)
@pytest.mark.slow
def test_only_the_known_claims_fail(paper, tmp_path):
    claims = wormfit.reproduce(paper, tmp_path / "out")["claims"]
    failing = [claim["claim"] for claim in claims if not claim["holds"]]
    assert len(failing) == len(FAILING[paper]), failing
    assert all(words in claim for words, claim in zip(FAILING[paper], failing, strict=True))
    assert (tmp_path / "out" / "report.html").read_text().count("DOES NOT HOLD") == len(failing)
