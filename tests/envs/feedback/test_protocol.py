"""A protocol's tables: what they accept, and how they are shown."""

import json

import numpy as np
import pytest

from harq_gym import Protocol
from harq_gym.envs.feedback.protocol import as_protocol

TABLES = {
    "powers": [[0, 12], [14, 9]],
    "rates": [[0, 3], [2, 3]],
    "restarts": [[True, True], [False, True]],
    "next_states": [[0, 1], [0, 1]],
}


def test_the_json_form_gives_the_same_protocol():
    protocol = Protocol(**{name: np.array(table) for name, table in TABLES.items()})
    assert as_protocol(json.loads(json.dumps(protocol.to_dict()))) == protocol
    assert (protocol.states, protocol.levels, protocol.fixed_rate) == (2, 2, None)
    assert Protocol(**TABLES | {"rates": [[0, 3], [3, 3]]}).fixed_rate == 3


def test_it_prints_a_line_for_each_entry():
    assert [line.split() for line in str(Protocol(**TABLES)).splitlines()[3:]] == [
        ["1", "0", "14", "2", "same", "0"],
        ["1", "9", "3", "new", "1"],
    ]


def test_it_draws_its_own_tables():
    (axes,) = Protocol(**TABLES).draw().axes
    assert "14" in " ".join(text.get_text() for text in axes.texts)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"powers": [[0, 12], [-1, 9]]}, r"powers\[1\]\[0\] must be finite and non-negative"),
        ({"powers": [[0, np.nan], [1, 9]]}, r"powers\[0\]\[1\] must be finite"),
        ({"powers": [[0, 12], [1, "9"]]}, r"powers\[1\]\[1\] must be a number; got '9'"),
        ({"powers": [[0, 12], [None, 9]]}, r"powers\[1\]\[0\] must be a number"),
        ({"powers": [[0, 12], [1]]}, r"powers\[1\] has shape \(1,\)"),
        ({"powers": [0, 12]}, "powers must be a table with a row for each state"),
        ({"powers": np.ones((300, 300))}, "states × levels may be at most 65,536"),
        ({"rates": [[0, 0], [2, 3]]}, r"rates\[0\]\[1\] must be from"),
        ({"rates": [[1, 2, 3]]}, r"rates must have the shape of powers, \(2, 2\)"),
        ({"restarts": [[1, 1], [2, 1]]}, r"restarts\[1\]\[0\] must be true or false"),
        ({"next_states": [[0, 2], [0, 1]]}, r"next_states\[0\]\[1\] must be a state from 0 to 1"),
        ({"next_states": [[0, 1], [0.5, 1]]}, r"next_states\[1\]\[0\] must be a state"),
        ({"rate": 2}, "Did you mean 'rates'"),
    ],
)
def test_a_bad_table_names_its_entry(change, cause):
    with pytest.raises(ValueError, match=cause):
        as_protocol(TABLES | change)


def test_a_missing_table_is_named():
    with pytest.raises(ValueError, match="protocol lacks rates, restarts, next_states"):
        as_protocol({"powers": [[1]]})
