"""The standard schemes, tuned by simulation. Efforts are low, so the tolerances are wide."""

import pickle
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

from harq_gym import Protocol
from harq_gym.baselines import make_task, solve, tune
from harq_gym.baselines.feedback.standard import ADAPTIVE_SCHEMES, SCHEMES, load_protocol
from harq_gym.benchmark import evaluate, retune
from harq_gym.core.score import duty_cycle
from harq_gym.envs.feedback.population import Population
from harq_gym.envs.feedback.protocol_file import write_protocol
from harq_gym.phy.fading import Trace

SLOW = {"fading": "jakes:0.01"}
CURVES = {rate: [(3 * rate - 2, 1.0), (3 * rate + 2, 1e-3)] for rate in (1, 2, 3, 4)}


@cache
def on_slow_fading(scheme):
    return tune(scheme, effort=0.04, **SLOW)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "name"), [("ack-nack", "classical"), ("threshold",) * 2])
def test_the_ideal_link_gives_the_analytic_value(scheme, name):
    played = evaluate(tune(scheme, effort=0.1), slots=1_000_000)
    # Seeds are within 0.2% of it. With no generations, the search is 1.6% or more short.
    assert played.feasible_throughput == pytest.approx(solve(name).throughput, rel=0.008)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "value"), [("power-ladder", 2.485), ("rate-ladder", 2.731)])
def test_ladders_follow_slow_fading(scheme, value):
    policy = on_slow_fading(scheme)
    # Seeds reach 0.98 to 1.02 of it. With no generations, the search reaches 0.88.
    assert evaluate(policy, slots=1_000_000).feasible_throughput > 0.93 * value
    assert policy.protocol.powers[0][0] == 0
    assert np.all(policy.protocol.restarts)
    assert (policy.protocol.fixed_rate is None) == (scheme in ADAPTIVE_SCHEMES)


def test_ack_nack_needs_no_channel_knowledge():
    sighted, blind = (tune("ack-nack", effort=0.02, csi_error=error) for error in (0, 1))
    assert blind.receiver.offsets.size == 0
    assert blind.record["throughput"] == pytest.approx(sighted.record["throughput"], rel=0.02)


def first_attempt_errors(policy, keep_state, **changes):
    """The error rate over the second half of a long run."""
    env = gym.make_vec(policy.env_id, 128, max_episode_steps=-1, **policy.env_kwargs | changes)
    observation, _ = env.reset(seed=5)
    state, errors, packets = None, 0, 0
    for slot in range(4000):
        symbols, state = policy.predict(observation, state if keep_state else None)
        observation, _, _, _, info = env.step(symbols)
        first = (info["attempt"] == 0) & (slot >= 2000)
        errors, packets = errors + np.sum(first & (info["bits"] == 0)), packets + first.sum()
    return errors / packets


@pytest.mark.slow
def test_the_outer_loop_settles_on_its_target_when_the_link_changes():
    policy = tune("cqi", effort=0.02, levels=8, csi_error=0.05)
    target = policy.receiver.loop.target
    assert first_attempt_errors(policy, False, csi_error=0.15) > target + 0.03
    assert first_attempt_errors(policy, True, csi_error=0.15) == pytest.approx(target, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_plays_a_trace_with_a_code_for_each_rate(scheme):
    trace = Trace(np.exp(np.sin(np.arange(600) / 9)))
    policy = tune(scheme, effort=0.001, fading=trace, bler=CURVES, levels=3, peak_power=25)
    assert set(policy.protocol.distinct_rates) <= set(CURVES)
    assert np.max(policy.protocol.powers) <= 25
    played = evaluate(policy, slots=64_000)
    assert played.feasible_throughput > 1.5
    assert played.throughput == pytest.approx(policy.record["throughput"], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("cap", "value"), [(0.01, 1.3612), (0.001, 0.7797)])
def test_a_cap_on_outage_is_met_at_nearly_the_analytic_throughput(cap, value):
    played = evaluate(tune("ack-nack", effort=0.1, max_outage=cap), slots=1_000_000)
    # Seeds end just under the cap. With no generations, the least outage is 1.5 times the cap.
    assert played.outage < 1.15 * cap
    # Seeds give 0.946 to 0.989.
    assert 0.86 < played.throughput * duty_cycle(played.power, played.budget) / value < 1.06


def test_a_cap_out_of_reach_gives_the_least_outage():
    with pytest.raises(ValueError, match="least outage") as caught:
        tune("ack-nack", effort=0.02, max_attempts=1, rate=2, peak_power=10, max_outage=0.01)
    assert caught.value.least == pytest.approx(-np.expm1(-3 / 10), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "link", "reached", "share"),
    [
        ("ack-nack", {"peak_power": 5}, 1.354, 0.98),
        ("ack-nack", {"peak_power": 9}, 1.801, 0.98),
        ("threshold", {"snr_db": 25, "modulation": "16qam"}, 3.616, 0.94),
        ("cqi", {"snr_db": 25, "modulation": "16qam"}, 3.578, 0.94),
    ],
)
def test_a_limit_that_binds_does_not_spoil_the_result(scheme, link, reached, share):
    played = evaluate(tune(scheme, effort=0.05, **link), slots=200_000)
    # Seeds reach 0.997 or more of it under a peak, and 0.976 or more with 16-QAM.
    # There the threshold rule reaches 0.87 with no generations.
    assert played.feasible_throughput > share * reached


def random_link(rng):
    snr_db = rng.uniform(-5, 25)
    return {
        "snr_db": snr_db,
        "max_attempts": int(rng.integers(1, 4)),
        "combining": str(rng.choice(["inr", "rtd", "alo"])),
        "fading": str(rng.choice(["rayleigh", "jakes:0.05", "gauss-markov:0.9"])),
        "peak_power": [None, rng.uniform(0.3, 2) * 10 ** (snr_db / 10)][rng.integers(2)],
        "modulation": str(rng.choice(["gaussian", "gaussian", "16qam"])),
        "gain_db": float(rng.choice([0, -6])),
    }


def best_at_constant_power(link, retransmits):
    """Over a grid of rates: classical HARQ, or else a new packet in every slot."""
    power = min(10 ** (link["snr_db"] / 10), link["peak_power"] or np.inf)
    rates = np.log2(1 + power * np.geomspace(0.01, 30, 32))
    protocols = [Protocol([[power] * 2], rate, [[False, True]], [[0, 0]]) for rate in rates]
    task = make_task("HarqGym/Protocol-v0", protocol=protocols[0], price=0, **link)
    population = Population(task, protocols, links=400, seed=0)
    bits = [population.step(population.decoded | (not retransmits))["bits"] for _ in range(120)]
    return np.mean(bits, axis=(0, 2)).max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(SCHEMES)))
def test_a_tuned_scheme_is_not_below_a_simpler_one_that_it_contains(seed):
    scheme, link = SCHEMES[seed % len(SCHEMES)], random_link(np.random.default_rng(seed))
    played = evaluate(tune(scheme, seed, effort=0.05, **link), slots=1_000_000)
    simpler = best_at_constant_power(link, retransmits=scheme in ("ack-nack", "cqi"))
    # On the closest link, seeds give 1.00 to 1.01 times it, and a reversed search gives 0.94.
    assert played.feasible_throughput > 0.95 * simpler


@pytest.mark.slow
def test_a_ladder_is_designed_to_come_back_into_step():
    link = {**SLOW, "feedback_error": 0.02}
    told, following = (
        evaluate(
            tune("rate-ladder", effort=0.04, shared_state=shared, **link),
            env_kwargs={"shared_state": False},
            slots=500_000,
        ).feasible_throughput
        for shared in (True, False)
    )
    # Seeds give 2.47 to 2.53. The ladder that was told the state gives 1.85 to 2.07.
    assert following > max(told, 2.3)


@pytest.mark.slow
def test_retune_keeps_to_the_cap_and_takes_any_seed():
    link = {"max_outage": 0.02, "pilot_fraction": 0.2}
    played = evaluate(retune("HarqGym/Feedback-v0", link, 2**32, trial_slots=3000), slots=500_000)
    assert played.outage <= 0.02
    assert played.feasible_throughput > 0.9 * 0.8 * solve("threshold", max_outage=0.02).throughput


def test_a_seed_repeats():
    first, again, other = (tune("ack-nack", seed, effort=0.001).protocol for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_a_saved_protocol_plays_the_same(tmp_path):
    policy = on_slow_fading("cqi")
    env = gym.make(policy.env_id, **policy.env_kwargs)
    copies = [load_protocol(policy.save(tmp_path / "run")), pickle.loads(pickle.dumps(policy))]
    (observation, _), state = env.reset(seed=0), None
    for _ in range(200):
        others = [copy.predict(observation, state) for copy in copies]
        symbol, state = policy.predict(observation, state)
        assert others == [(symbol, state)] * 2
        observation = env.step(symbol)[0]
    assert (copies[0].task, copies[0].record) == (policy.task, policy.record)
    assert policy.predict(observation, state, episode_start=True)[1][0] == 0 != state[0]


@pytest.mark.parametrize(
    ("table", "value", "cause"),
    [
        ("symbols", [[[7]]], "symbols"),
        ("offsets", [1.0], "offsets"),
        ("loop", {"step": 1}, "lacks"),
    ],
)
def test_a_damaged_receiver_is_refused(tmp_path, table, value, cause):
    policy = on_slow_fading("cqi")
    file = write_protocol(tmp_path, policy.task, {**policy.receiver.to_dict(), table: value}, {})
    with pytest.raises(ValueError, match=cause):
        load_protocol(file)


@pytest.mark.parametrize(
    ("scheme", "keywords", "cause"),
    [
        ("ack_nack", {}, "Did you mean 'ack-nack'"),
        ("cqi", {"rate": 2}, "rate fixes the rate"),
        ("rate-ladder", {"bler": CURVES[1]}, "one bler table"),
        ("ack-nack", {"levels": 1}, "levels"),
        ("ack-nack", {"effort": 0}, "effort"),
        ("ack-nack", {"seed": -1}, "seed"),
        ("ack-nack", {"snr_bd": 0}, "snr_db"),
        ("ack-nack", {"max_outage": 1e-6}, "at least 0.0001"),
    ],
)
def test_bad_arguments_name_their_cause(scheme, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        tune(scheme, **keywords)
