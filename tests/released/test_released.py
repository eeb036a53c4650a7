"""Nothing that was released is taken away: names, arguments, flags, JSON keys and model files."""

import json

import pytest

from tests.released.surface import FILES, RECORD, meaning, surface

RELEASED = json.loads(RECORD.read_text("utf-8"))


def test_no_name_argument_flag_or_key_is_gone(monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    now = surface()
    for name, members in RELEASED.items():
        if not name.startswith("format-"):
            assert set(members) <= set(now[name]), name


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_released_model_file_opens_whole_and_means_the_same(path):
    then, now = RELEASED[f"{path.parent.name}/{path.name}"], meaning(path)
    assert now["values held"] >= then["values held"]
    for name, (value, error) in then["measures"].items():
        new, new_error = now["measures"][name]
        assert new == value or abs(new - value) <= 2 * (error + new_error), name
