"""Publishing results."""

import pytest

from harq_gym.benchmark._output import publish


def test_a_figure_stays_only_beside_the_table_that_it_shows(tmp_path):
    figure = tmp_path / "figure.png"
    publish(tmp_path, {"table.csv": b"1"}, [figure])
    figure.write_bytes(b"of 1")
    publish(tmp_path, {"table.csv": b"1"}, [figure])
    assert figure.exists()
    with pytest.warns(UserWarning, match="kept in .*earlier-1"):
        publish(tmp_path, {"table.csv": b"2"}, [figure])
    assert not figure.exists()
    kept = {path.name: path.read_bytes() for path in (tmp_path / "earlier-1").iterdir()}
    assert kept == {"table.csv": b"1", "figure.png": b"of 1"}
