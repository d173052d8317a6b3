"""``code="nr-ldpc"`` against a sum-product decoder on NR's base graphs.

Each row of the data has a pattern of attempts' SNRs in dB, and the x in it at which the decoder
fails 10% of blocks. The model's constants were fitted on the sets ``equal`` and ``fade`` alone.
"""

import csv
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from harq_gym.envs.downlink._simulator.decoding import decodes
from harq_gym.envs.downlink._simulator.model import model_of
from harq_gym.envs.downlink._simulator.state import new_state
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.phy.codes.rate_matching import VERSIONS, buffer_of, segments_of
from harq_gym.phy.fading import Trace
from harq_gym.phy.nr import MCS_TABLES

LINK = "HarqGym/LinkAdaptation-v0"
DATA = Path(__file__).parents[2] / "data" / "ldpc_harq.csv"
ROWS = list(csv.DictReader(DATA.read_text().splitlines()))
TABLES = {"1": "nr-64qam", "2": "nr-256qam"}
SCHEMES = [scheme for table in MCS_TABLES.values() for scheme in table]
MOST_DB = 40


@cache
def decoder(code, table, combining):
    task = make_task(LINK, code=code, rates=table, combining=combining)
    return model_of(task), new_state(task, links=1)


def snrs_db(pattern, x):
    return [x + float(word[1:] or 0) if word[0] == "x" else float(word) for word in pattern.split()]


def passes_in_90_percent(row, x, code):
    """Whether the simulator's last attempt decodes, with the decoder noise at its 10% point."""
    model, state = decoder(code, TABLES[row["mcs_table"]], row["combining"])
    state.blocks[0, 0, 0] = 0
    block = state.blocks[0, 0, 0]
    block.mcs = int(row["mcs"])
    for snr_db in snrs_db(row["snr_db"], x):
        block.attempts += 1
        decoded = decodes(model, block, state.soft[0, 0, 0], 10 ** (snr_db / 10), ndtri(0.1))
    return decoded


def x_10(row, code="nr-ldpc"):
    low, high = -20, MOST_DB
    if not passes_in_90_percent(row, high, code):
        return np.inf
    while high - low > 0.005:
        middle = (low + high) / 2
        low, high = (low, middle) if passes_in_90_percent(row, middle, code) else (middle, high)
    return high


def share_within(decibels, name, combining="ir", code="nr-ldpc"):
    rows = [row for row in ROWS if row["combining"] == combining and name in ("any", row["set"])]
    rows = [row for row in rows if row["x_10"] != "inf"]
    return np.mean([abs(x_10(row, code) - float(row["x_10"])) <= decibels for row in rows])


@pytest.mark.slow
def test_it_follows_a_real_decoder_on_fading_patterns_that_it_was_not_fitted_to():
    assert share_within(0.3, "rayleigh") >= 0.75
    assert share_within(0.3, "rayleigh", code="nr") < 0.7


@pytest.mark.slow
def test_it_follows_a_real_decoder_at_equal_snrs_and_with_chase_combining():
    assert share_within(0.3, "equal") >= 0.9
    assert share_within(0.3, "any", "chase") >= 0.9


def test_it_foresees_the_blocks_that_never_decode_and_no_others():
    def never(row):
        return not passes_in_90_percent(row, MOST_DB, "nr-ldpc")

    assert sum(never(row) for row in ROWS if row["x_10"] == "inf") >= 18
    assert not any(never(row) for row in ROWS if row["x_10"] != "inf")


@pytest.mark.parametrize(
    ("mcs", "graph", "size", "length"), [(16, 2, 288, 14_090), (28, 1, 256, 16_818)]
)
def test_the_buffer_is_the_standards(mcs, graph, size, length):
    buffer = buffer_of(MCS_TABLES["nr-64qam"][mcs], 1000)
    assert (buffer.graph.number, buffer.lifting_size, buffer.length) == (graph, size, length)


@given(st.sampled_from(SCHEMES), st.integers(1, 10**6), st.integers(1, VERSIONS))
def test_segments_hold_each_bit_that_is_sent_once(scheme, blocklength, versions):
    segments = segments_of(buffer_of(scheme, blocklength), versions)
    sent = np.einsum("s,svl->vl", segments.bits, segments.copies)
    expected = np.zeros(sent.shape)
    expected[:versions, : scheme.bits_per_symbol // 2] = 2
    assert np.allclose(sent, expected)
    assert 0 < segments.core_shares.sum() <= 1 + 1e-9


@pytest.mark.parametrize("table", MCS_TABLES)
@pytest.mark.parametrize("blocklength", [1, 7, 100, 1000, 50_000])
def test_every_mcs_decodes_at_any_blocklength_and_none_beats_the_plain_code(table, blocklength):
    ldpc, plain = (
        make_task(LINK, code=code, rates=table, blocklength=blocklength).error_model.thresholds(0.5)
        for code in ("nr-ldpc", "nr")
    )
    assert np.isfinite(ldpc).all()
    assert (ldpc >= 0.999 * plain).all()


@pytest.mark.slow
@pytest.mark.parametrize(("mcs", "blocklength"), [(0, 1000), (16, 200), (28, 5000)])
def test_first_attempts_fail_as_often_as_the_error_model_says(mcs, blocklength):
    keywords = {"code": "nr-ldpc", "blocklength": blocklength, "max_attempts": 1}
    snr = make_task(LINK, **keywords).error_model.thresholds(0.3)[mcs]
    env = gym.make_vec(LINK, 500, fading=Trace([1]), snr_db=10 * np.log10(snr), **keywords)
    env.reset(seed=0)
    errors = [env.step(np.full(500, mcs))[4]["first_error"] for _ in range(40)]
    assert np.mean(errors) == pytest.approx(0.3, abs=0.015)


def test_it_needs_a_table_of_mcss():
    with pytest.raises(ValueError, match="code='nr-ldpc' needs each rate's constellation"):
        make_task(LINK, code="nr-ldpc", rates=[1, 2])
