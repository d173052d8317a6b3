"""Protocols as files."""

import json

import pytest

from harq_gym.protocol_file import read_tables

TABLES = {"powers": [[9, 11]], "rates": 3, "restarts": [[True, False]], "next_states": [[0, 0]]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_own_tables_are_read(tmp_path, encoding):
    (tmp_path / "mine.txt").write_text(json.dumps(TABLES), encoding)
    assert read_tables(tmp_path / "mine.txt") == TABLES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"power": 1}', "Did you mean 'powers'"),
        ('{"powers": 1, "rates": 1}', "lacks restarts, next_states"),
        ('{"powers": 1, "powers": 2}', "'powers' is given twice"),
        ("[1]", "must hold a JSON object"),
        ("{powers: 1}", "cannot be read as JSON.*line 1"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "mine.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_tables(tmp_path / "mine.json")
