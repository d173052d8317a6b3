"""Traces as fading processes: normalisation, streams, splits and spellings."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from harq_gym.phy.fading import Trace, as_process

GAINS = st.lists(st.floats(1e-300, 1e308), min_size=1, max_size=40)


def write_log(path, samples=20):
    rows = [f"{slot},{slot % 7 - 2.5},{slot + 1}\n" for slot in range(samples)]
    path.write_text('slot,SNR,"power, linear"\n' + "".join(rows))
    return path


@given(GAINS)
def test_gains_have_mean_one_and_normalising_again_changes_nothing(gains):
    trace = Trace(gains)
    assert trace.gains.mean() == pytest.approx(1)
    assert Trace(trace.gains) == trace


def test_gains_are_a_read_only_copy():
    source = np.array([0.0, 1.0, 2.0])
    trace = Trace(source)
    source[0] = 9
    for same in trace, pickle.loads(pickle.dumps(trace)), copy.deepcopy(trace):
        assert same.gains.tolist() == [0, 1, 2]
        with pytest.raises(ValueError, match="read-only"):
            same.gains[0] = 1


@pytest.mark.parametrize(
    ("gains", "cause"),
    [
        ([], "non-empty"),
        ([[1, 2], [3, 4]], r"shape \(2, 2\)"),
        ([[1, 2], [3]], "unequal length"),
        ([1, -3], "-3 at index 1"),
        ([1, np.nan], "nan at index 1"),
        ([np.inf], "inf at index 0"),
        ([0, 0], "above 0"),
        ([1j], "complex"),
        ("log.csv", "from_file"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
    ],
)
def test_bad_gains_are_refused(gains, cause):
    with pytest.raises(ValueError, match=cause):
        Trace(gains)


def test_traces_are_equal_by_content():
    assert len({Trace([0.0, 1, 3]), Trace([-0.0, 2, 6]), Trace([0, 3, 1])}) == 2
    assert Trace([1, 3]) != "trace"
    assert Trace([1, 3]).marginal is None


@given(st.integers(0, 2**32), st.lists(st.integers(1, 12), min_size=1, max_size=4))
def test_links_replay_the_trace_from_their_offsets_however_it_is_drawn(seed, blocks):
    trace = Trace([1, 2, 3, 4, 5])
    stream = trace.start(np.random.default_rng(seed), 3)
    drawn = np.vstack([stream.draw(slots) for slots in blocks])
    assert_array_equal(drawn, trace.start(np.random.default_rng(seed), 3).draw(sum(blocks)))
    samples = np.rint(3 * drawn)
    assert_array_equal(samples[1:], samples[:-1] % 5 + 1)


def test_offsets_are_uniform():
    first = Trace([1, 2, 3, 4]).start(np.random.default_rng(0), 8000).draw(1)
    assert_allclose(np.unique(first, return_counts=True)[1], [2000] * 4, rtol=0.06)


def test_a_copied_stream_continues_alike_and_draws_are_the_callers_own():
    stream = Trace(np.arange(1, 50)).start(np.random.default_rng(1), 2)
    stream.draw(3)[:] = 0
    pickled, copied = pickle.loads(pickle.dumps(stream)), copy.deepcopy(stream)
    expected = stream.draw(60)
    assert expected.min() > 0
    assert_array_equal(pickled.draw(60), expected)
    assert_array_equal(copied.draw(60), expected)


@given(st.integers(10, 200), st.floats(0.1, 0.9))
def test_a_split_shares_no_sample_and_loses_none(size, fraction):
    samples = np.arange(1, size + 1)
    train, test = Trace(samples).split(fraction)
    cut = len(train.gains)
    assert abs(cut - fraction * size) <= 0.5
    assert_allclose(train.gains, samples[:cut] / samples[:cut].mean())
    assert_allclose(test.gains, samples[cut:] / samples[cut:].mean())
    assert train.spelling is None


@pytest.mark.parametrize(("fraction", "cause"), [(0, "above 0"), (70, "below 1"), (0.01, "empty")])
def test_bad_splits_are_refused(fraction, cause):
    with pytest.raises(ValueError, match=cause):
        Trace([1, 2, 3]).split(fraction)


def test_a_spelling_names_the_absolute_path_and_the_part(tmp_path, monkeypatch):
    path = write_log(tmp_path / "drive.csv").resolve()
    monkeypatch.chdir(tmp_path)
    trace = as_process("trace:drive.csv, column=SNR, unit=dB, part=0:0.7")
    assert trace == Trace.from_file(path).split(0.7)[0]
    assert trace.spelling == f"trace:{path},column=SNR,unit=db,part=0:0.7"


@pytest.mark.parametrize("name", ["a.csv", "day 1, 12:30.csv", "a,unit=linear", "v=3,run=2.csv"])
@pytest.mark.parametrize(
    ("column", "unit"), [(None, "db"), (1, "db"), ("snr", "db"), ("power, linear", "linear")]
)
def test_spellings_give_back_the_trace_and_its_parts(tmp_path, name, column, unit):
    whole = Trace.from_file(write_log(tmp_path / name, 37), column, unit)
    train, rest = whole.split(0.6)
    parts = [train, *rest.split(1 / 3)]
    assert [len(part.gains) for part in parts] == [22, 5, 10]
    for trace in whole, *parts:
        again = as_process(trace.spelling)
        assert (again, again.spelling) == (trace, trace.spelling)


def test_a_column_named_by_digits_keeps_its_meaning_in_a_spelling(tmp_path):
    (tmp_path / "a.csv").write_text("slot,0\n" + "1,0\n2,10\n" * 4)
    trace = Trace.from_file(tmp_path / "a.csv", "0")
    assert_allclose(as_process(trace.spelling).gains, [2 / 11, 20 / 11] * 4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (",colum=SNR", "Did you mean 'column'"),
        (",unit=watts", "unit must be one of"),
        (",unit=db,unit=db", "twice"),
        (",part=0.7", "START:STOP"),
        (",part=0.7:0.2", "START:STOP"),
        (",where=7", "where=NAME:VALUE"),
        (",where={7", "not valid JSON"),
        (",header=maybe", "True or False"),
        (",column=", "name or a zero-based index"),
    ],
)
def test_bad_spellings_are_refused(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        as_process(f"trace:{write_log(tmp_path / 'a.csv')}{options}")


def test_a_spelling_needs_a_file(tmp_path):
    with pytest.raises(ValueError, match="trace:PATH"):
        as_process("trace")
    with pytest.raises(FileNotFoundError, match=r"absent\.csv$"):
        as_process(f"trace:{tmp_path}/absent.csv,unit=db")


@pytest.mark.slow
def test_importing_fading_loads_nothing_heavy():
    code = "import sys, harq_gym.phy.fading; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"pandas", "scipy.stats", "torch", "matplotlib"}.isdisjoint(loaded)
