"""Folders from before exact ageing keep the ageing and the attendance that they were fitted with."""

import json
import tomllib
from dataclasses import replace

import pytest
import tomli_w

import wormfit
from wormfit.runs import inputs
from wormfit.spec.model_file import rebuild_model
from wormfit.store import stored_inputs
from wormfit.store.batches import batch_upgrades, batch_writer
from wormfit.store.batches.digests import digests_of_fits
from wormfit.store.folders import BATCH

STUDY = "model = 'roundworm'\nsurveys = ['s.csv']\n"


@pytest.fixture
def study(write):
    write("s.csv", "site,examined,positive\na,100,50\n")
    return write("study.toml", STUDY)


def resume(folder, given):
    with BATCH.locked(folder):
        begun = batch_upgrades.as_begun(given, folder)
        batch_writer.start_or_resume(folder, begun, False, True)
        batch_writer.write_inputs(folder, begun, False)
    return begun.study.model


@pytest.fixture
def earlier_batch(study, tmp_path):
    """Return a batch of the bundled roundworm as revision 3 began it: with no word of ageing, and no attendance."""
    given, folder = inputs.of_study(study, {}), tmp_path / "batch"
    model = given.study.model
    document = {key: entry for key, entry in model.document.items() if key != "attendance"}
    given = replace(given, study=replace(given.study, model=rebuild_model(model, document, model.name)))
    resume(folder, given)
    record = json.loads((folder / "batch.json").read_text())
    assert record["inputs"] == digests_of_fits(given, True)
    (folder / "batch.json").write_text(json.dumps(record | {"revision": 3}))
    (folder / ".wormfit-files.json").unlink()
    return folder


def test_an_earlier_batch_opens_and_resumes_as_it_was_begun(study, earlier_batch):
    models = [stored_inputs.of_batch(earlier_batch).study.model]
    models += [resume(earlier_batch, inputs.of_study(study, {})) for _ in range(2)]
    models.append(stored_inputs.of_batch(earlier_batch).study.model)
    assert [len(model.compartments) for model in models] == [22] * 4


def test_an_earlier_batch_refuses_an_adherence_that_the_user_adds(study, earlier_batch):
    with pytest.raises(wormfit.InputError, match="begun with other inputs"):
        resume(earlier_batch, inputs.of_study(study, {"adherence": 0.3}))


def test_an_earlier_fit_keeps_its_groups(earlier_batch):
    path = earlier_batch / "inputs" / "model.toml"
    path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | {"attendance": {"adherence": 0.5}}))
    assert stored_inputs.of_batch(earlier_batch).study.model.attendance.groups == 8
