"""A kept answer is used again only for the same question, inputs and draws."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from wormfit.store.batches import batch_writer
from wormfit.store.batches.batch_folder import StoredBatch
from wormfit.store.batches.site_draws import encode_draws

RELEASED = Path(__file__).parent.parent / "runs" / "format-1" / "batch-with-plan"
ANSWER = {"rounds": [3, None, 0.1 + 0.2]}


@pytest.fixture
def batch(tmp_path):
    """A batch that has kept one site's answer to the question "rounds"."""
    opened = StoredBatch.open(shutil.copytree(RELEASED, tmp_path / "a batch?"))
    with opened.kept_answers("rounds") as answers:
        answers["Coast"] = ANSWER
    return opened


def is_kept(batch, question="rounds", site="Coast"):
    with batch.kept_answers(question) as answers:
        return site in answers


def test_an_answer_is_read_back_after_the_batch_is_opened_again(batch):
    with StoredBatch.open(batch.folder).kept_answers("rounds") as answers:
        assert answers["Coast"] == ANSWER


def test_an_answer_belongs_to_one_question_and_one_site(batch):
    assert not is_kept(batch, question="threshold")
    assert not is_kept(batch, site="Hills")


def test_new_inputs_outdate_an_answer(batch):
    model = batch.folder / "inputs" / "model.toml"
    model.write_text('caveats = ["Edited."]\n' + model.read_text())
    assert not is_kept(StoredBatch.open(batch.folder))


def test_new_draws_outdate_an_answer(batch):
    batch_writer.keep_site(batch.folder, batch.fits["Coast"], encode_draws("Coast", {"R0": np.ones((256, 1))}))
    assert not is_kept(batch)


def test_a_damaged_cache_starts_again(batch):
    (batch.folder / "answers" / "answers.sqlite").write_bytes(b"not a database" * 100)
    assert not is_kept(batch)
