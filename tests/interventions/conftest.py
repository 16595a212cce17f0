"""Fixtures for the tests that work on a copy of a case's folder."""

import shutil

import pytest

from examples import case


@pytest.fixture
def plan_case(tmp_path):
    """Copy one of the cases under plans/ into the folder that commands run in."""
    return lambda name: shutil.copytree(case(f"plans/{name}"), tmp_path, dirs_exist_ok=True)


@pytest.fixture
def replace_in(tmp_path):
    """Edit a file in the folder that commands run in. The old text must be there."""

    def replace(name, old, new):
        text = (tmp_path / name).read_text()
        assert old in text
        (tmp_path / name).write_text(text.replace(old, new))

    return replace
