"""The schemes' tables, and the trials that every search of a protocol rests on."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym import Protocol
from harq_gym.baselines.feedback.fitting.design import assemble
from harq_gym.baselines.feedback.fitting.link import LinkModel
from harq_gym.baselines.feedback.fitting.trials import Trials, stratified
from harq_gym.baselines.feedback.protocols import FURTHER, STANDARD, ladder
from harq_gym.baselines.search.parameters import Space
from harq_gym.benchmark import evaluate
from harq_gym.envs.feedback.receiver import ProtocolPolicy
from harq_gym.phy.fading import GaussMarkov, Rayleigh, Trace

STARTS = [*(each.starts for each in STANDARD.values()), *FURTHER]


def random_design(scheme, rng, spread):
    space = Space(scheme.parameters, {})
    return scheme.build(**space.values(rng.normal(0, spread, space.low.size)))


def as_policy(design, link):
    protocols, receiver = assemble([design], link)
    protocol = Protocol(*(table[0] for table in protocols))
    return ProtocolPolicy(link.task_with(protocol, price=0), receiver, {})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(STARTS)))
def test_a_trial_scores_any_candidate_as_its_policy_plays(seed):
    rng = np.random.default_rng(seed)
    link = {
        "levels": int(rng.integers(2, 6)),
        "combining": ["inr", "rtd", "alo"][seed % 3],
        "max_attempts": 3,
        "fading": GaussMarkov(0.5),
        "pilot_fraction": 0.2,
        "feedback_error": 0.05,
        "shared_state": seed % 2 == 0,
    }
    trials = Trials(link, True, seed, effort=1)
    design = random_design(STARTS[seed](trials.link)[-1], rng, spread=1)
    tally = trials.play([design], 1024, seed)
    played = evaluate(as_policy(design, trials.link), slots=100_000, links=256)
    assert (tally.throughput, tally.power) == pytest.approx((played.throughput, played.power), 0.03)
    losses = (played.outage, played.bit_outage)
    assert (tally.outage, tally.bit_outage) == pytest.approx(losses, abs=0.015)


@pytest.mark.slow
@settings(max_examples=8)
@given(
    seed=st.integers(0, 99),
    adapt_rate=st.booleans(),
    levels=st.sampled_from([2, 3, 32]),
    max_attempts=st.sampled_from([1, 2, 9]),
    snr_db=st.sampled_from([-40, 10, 60]),
    fading=st.sampled_from(["rayleigh", Trace([1.0]), Trace([0, 0, 0, 1])]),
    modulation=st.sampled_from(["gaussian", "qpsk"]),
)
def test_any_parameters_make_a_valid_protocol(seed, adapt_rate, **keywords):
    link = LinkModel({**keywords, "feedback_error": 0.1, "shared_state": False}, adapt_rate)
    rng = np.random.default_rng(seed)
    for starts in STARTS:
        for scheme in starts(link):
            policy = as_policy(random_design(scheme, rng, spread=20), link)
            assert policy.protocol.levels == link.levels
            assert np.isfinite([policy.receiver.offsets, policy.receiver.slopes]).all()


def test_a_leak_brings_parted_ends_back_into_step():
    def gap(**leak):
        shape = {"rungs": 40, "span_db": 10, "bend": 1, "margin_db": 0, "stride": 3}
        moves = ladder.build(LinkModel({}, False), False, 10, 1, **shape, **leak).next_states
        ends = np.array([17, 23])
        for symbol in np.random.default_rng(0).permutation([0, 1] * 12):
            ends = moves[ends, symbol]
        return np.ptp(ends)

    assert gap(leak=0.1) <= 1 < gap()


def test_strata_count_rare_fades_without_bias_and_with_less_noise():
    chance, rng, estimates = 2e-4, np.random.default_rng(0), []
    for _ in range(30):
        fading, weights = stratified(Rayleigh(), rng, slots=64, links=256, factor=30, window=1)
        gains = fading.start(rng, 256).draw(64)
        estimates.append([np.mean(weights * (gains < chance)), np.mean(weights * gains)])
    assert np.mean(estimates, axis=0) == pytest.approx([chance, 1], rel=0.06)
    assert np.std(estimates, axis=0)[0] < np.sqrt(chance / (64 * 256)) / 3
