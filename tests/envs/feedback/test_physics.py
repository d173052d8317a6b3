"""The log term, estimation noise, and what a practical code's packet still lacks."""

import numpy as np
import pytest
from helpers import CONTINUOUS, FEEDBACK, POWER, PROTOCOL, Script, play

from harq_gym import Protocol
from harq_gym.baselines import make_task

#: A waterfall that lies 3 to 5 dB above Shannon's threshold for a rate of 1.
CURVE = [[2, 1.0], [3, 0.9], [4, 0.3], [5, 0.01], [6, 1e-4]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("snr_db", "log_term", "error"),
    [(0.5519, True, 0.1), (0.893, True, 0.01), (0.893, False, 0.0167)],
)
def test_the_log_term_gives_spectres_values(snr_db, log_term, error):
    link = {"modulation": "qpsk", "blocklength": 500, "rate": 1, "fading": Script([1]), "price": 0}
    slots = play(
        FEEDBACK, [0] * 8, 100_000, powers=[[10 ** (snr_db / 10)]], log_term=log_term, **link
    )
    assert np.mean(slots["outage"]) == pytest.approx(error, rel=0.035)


def test_silence_decodes_nothing_with_the_log_term():
    link = {"blocklength": 8, "log_term": True, "rate": 0.01, "price": 0}
    assert not play(FEEDBACK, [0, 0], powers=[0, 1], **link)["bits"].any()


@pytest.mark.parametrize(("snr_db", "loss_db"), [(10, 0.458), (25, 6.237)])
def test_estimation_noise_costs_the_standard_snr(snr_db, loss_db):
    """The loss is (1 + σ² P) / (1 - σ²)."""
    power = 10 ** (snr_db / 10)
    link = {"rate": np.log2(1 + power / 2), "powers": [[power]], "price": 0, "csi_error": 0.01}
    with_noise, without = (
        np.mean(play(FEEDBACK, [0] * 8, 100_000, estimation_noise=noise, **link)["bits"] > 0)
        for noise in (True, False)
    )
    # On Rayleigh fading, the log of the success rate is inversely proportional to the SNR.
    assert 10 * np.log10(np.log(with_noise) / np.log(without)) == pytest.approx(loss_db, abs=0.04)


@pytest.mark.parametrize("env_id", [FEEDBACK, POWER, PROTOCOL])
def test_with_estimation_noise_the_bin_still_says_what_decodes(env_id):
    link = {"rate": 2, "powers": [[0, 9]], "csi_error": 0.1, "estimation_noise": True, "price": 0}
    task, slots = make_task(env_id, **link), play(env_id, [1] * 5, observation="discrete", **link)
    lower_edges = np.concatenate([[0], task.observer.fading_edges])[slots["seen"][..., 1]]
    np.testing.assert_array_equal(lower_edges >= task.thresholds[0, 1], slots["bits"] > 0)


def test_estimation_noise_reaches_the_continuous_id():
    link = {"rate": 2, "peak_power": 9, "csi_error": 0.1, "estimation_noise": True, "price": 0}
    continuous, table = (
        play(CONTINUOUS, [1.0] * 5, **link),
        play(POWER, [0] * 5, powers=[9], **link),
    )
    np.testing.assert_array_equal(continuous["bits"], table["bits"])


def second_attempts(env_id=FEEDBACK, **link):
    """Of packets whose first slot failed: the fading entry for the second, and if it decoded."""
    link = {"rate": 1, "powers": [3.0], "price": 0, "fading_bins": None, **link}
    slots = play(env_id, [0, 0], 50_000, **link)
    failed = slots["bits"][0] == 0
    return slots["seen"][1, failed, 1], slots["bits"][1, failed] > 0


@pytest.mark.parametrize("combining", ["rtd", "inr"])
@pytest.mark.parametrize(
    ("code", "least_blind"),
    [
        ({"bler": CURVE}, 0.3),
        ({"blocklength": 16}, 0.05),
        ({"bler": CURVE, "modulation": "qpsk"}, 0.3),
    ],
)
def test_the_codes_own_deficit_leaves_no_retransmission_blind(combining, code, least_blind):
    (shannon, decoded), (own, same) = (
        second_attempts(combining=combining, code_deficit=on, **code) for on in (False, True)
    )
    np.testing.assert_array_equal(decoded, same)
    blind = shannon > 0.9999
    assert np.mean(blind) > least_blind
    assert np.mean(own > 0.9999) < 0.001
    # Among those that were blind, the entry now tells the failures from the rest.
    assert np.median(own[blind & ~decoded]) < np.quantile(own[blind & decoded], 0.2)


def test_a_constellations_own_deficit_says_exactly_what_decodes():
    shown, decoded = second_attempts(
        combining="rtd", modulation="qpsk", rate=1.5, code_deficit=True
    )
    assert shown[~decoded].max() <= shown[decoded].min()


def test_a_protocols_packet_that_has_not_decoded_lacks_something():
    again = Protocol([[3.0]], 1, [[False]], [[0]])
    slots = play(PROTOCOL, [0, 0], protocol=again, bler=CURVE, info_bins=None, price=0)
    failed = slots["bits"][0] == 0
    assert 0 < np.quantile(slots["seen"][1, failed, 2], 0.99) < 0.999
