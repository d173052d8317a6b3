"""Each rule's decisions and memory, its tuning, and its file."""

import json
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rule_play import played, slots_of, untuned

from harq_gym import agents
from harq_gym.baselines import tune
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.benchmark.evaluation import evaluate
from harq_gym.families.downlink import FAMILY

DATA = Path(__file__).parents[2] / "data"
FINE = [0, *np.geomspace(0.1, 300, 400).tolist()]
IDEAL = {"code": "ideal"}
LOADED = {"code": "ideal", "load": 3}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keywords", "throughput"),
    [
        ("fixed-mcs", IDEAL | {"mcs": 25}, 3.20),
        ("inner-loop", IDEAL | {"margin_db": 0}, 3.37),
        ("olla", IDEAL | {"target_bler": 0.1, "step_db": 1}, 3.01),
        ("thompson", IDEAL | {"margin_db": 1.3, "drift_db": 0.1, "scatter_db": 0.05}, 3.38),
    ],
)
def test_link_adaptation_reaches_the_references(name, keywords, throughput):
    scores = played(tune(name, **keywords), links=2048)
    assert scores.throughput == pytest.approx(throughput, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"snr_db": 30}, {"snr_db": -3}])
def test_olla_meets_its_target_on_the_answers_that_a_margin_can_change(keywords):
    rule = tune("olla", target_bler=0.1, step_db=1, **IDEAL, **keywords)
    acks = nacks = 0
    for seen, _, _ in islice(slots_of(rule, 256, 1200), 300, None):
        first = seen.ack_attempt == 1
        acks += np.sum(first & seen.ack & (seen.ack_mcs < 28))
        nacks += np.sum(first & seen.nack & (seen.ack_mcs > 0))
    assert nacks / (acks + nacks) == pytest.approx(0.1, abs=0.003)


@pytest.mark.slow
def test_olla_does_not_wind_up_in_a_blockage():
    tunnel = {"fading": f"trace:{DATA / 'logs' / 'tunnel.csv'}", "snr_db": 13.4}
    rule = tune("olla", target_bler=0.1, step_db=0.1, **tunnel)
    # With a margin that winds up, it carries 1.2.
    assert played(rule, 256, 2500, warmup=2500).throughput == pytest.approx(2.49, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "margin_db", "outage"),
    [
        ("round-robin", 0, 0.163),
        ("proportional-fair", 0.4, 0.310),
        ("earliest-deadline", 0.5, 0.312),
        ("m-lwdf", 0.4, 0.089),
    ],
)
def test_schedulers_reach_the_references(name, margin_db, outage):
    scores = played(tune(name, margin_db=margin_db, **LOADED), links=256, steps=300, warmup=200)
    assert scores.outage == pytest.approx(outage, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "throughput"),
    [("constant-power", 1.0467), ("inversion", 1.3649), ("water-filling", 1.4655)],
)
def test_tuned_power_rules_reach_the_references(name, throughput):
    rule = tune(name, effort=0.15, powers=FINE)
    # Seeds are at most 0.8% short. With no generations, the search is 11% or more short.
    assert played(rule, 2048, warmup=20).feasible_throughput == pytest.approx(throughput, rel=0.03)
    assert rule.parameters.get("power", 0) in FINE


def test_olla_moves_its_margin_on_first_attempts_alone_and_not_past_the_ends():
    rates = np.array([3, 1, 4, 2])
    rule = tune("olla", target_bler=0.2, step_db=0.4, fading="jakes:0.1", rates=rates, **IDEAL)
    margin = 0.0
    ignored = np.zeros(3)
    for seen, state, _ in slots_of(rule, 64, 100):
        first = seen.ack_attempt == 1
        at_lowest = seen.nack & (rates[seen.ack_mcs] == 1)
        at_highest = seen.ack & (rates[seen.ack_mcs] == 4)
        margin += 0.4 * (first & seen.nack & ~at_lowest) - 0.1 * (first & seen.ack & ~at_highest)
        ignored += np.sum([seen.ack_attempt > 1, first & at_lowest, first & at_highest], (1, 2))
        np.testing.assert_allclose(state["margin_db"], margin, atol=1e-9)
    assert ignored.min() > 10


def test_thompson_finds_the_snr_from_acks_alone():
    keywords = {"fading": "nakagami:500", "gain_db": -6, "cqi_delay": 500, **IDEAL}
    rule = tune("thompson", margin_db=0, drift_db=0.01, scatter_db=0.3, **keywords)
    *_, (_, belief, _) = slots_of(rule, 16, 150)
    np.testing.assert_allclose(belief["snr_db"], 15 - 6, atol=0.6)
    assert belief["variance"].max() < 0.1


def test_the_predictor_is_the_inner_loop_until_it_follows_the_trend():
    plain = {"margin_db": 1, "level": 1, "curvature": 0}
    inner = tune("inner-loop", margin_db=1)
    flat, following = (tune("cqi-predictor", trend=trend, **plain) for trend in (0, 1))
    moved = 0
    for seen, _, _ in slots_of(inner, 32, 40):
        np.testing.assert_array_equal(flat.mcs(seen, {}), inner.mcs(seen, {}))
        change = following.mcs(seen, {}) - inner.mcs(seen, {})
        rise = seen.cqi - seen.cqi_history[:, :, 1]
        assert np.all(change * rise >= 0)
        assert not change[rise == 0].any()
        moved += np.count_nonzero(change)
    assert moved > 100


@pytest.mark.slow
def test_m_lwdf_loses_fewer_packets_when_its_rates_follow_the_trend():
    weights = {"level": 0.9, "trend": 0.45, "curvature": 0}
    plain, predicting = (
        played(tune(name, margin_db=0.5, **held), links=128).outage
        for name, held in (("m-lwdf", {}), ("m-lwdf-predictor", weights))
    )
    assert predicting < plain


@pytest.mark.parametrize("name", ["cqi-predictor", "m-lwdf-predictor", "max-weight"])
@pytest.mark.parametrize("keywords", [{"cqi": "exact"}, {"cqi_history": 2}])
def test_a_predictor_refuses_a_task_without_three_reports(name, keywords):
    with pytest.raises(ValueError, match="reads 3 CQIs"):
        tune(name, **keywords)


def test_the_inner_loop_sends_the_highest_supported_rate_or_the_lowest_that_empties_the_queue():
    rates = np.array([3, 0.2, 1, 2, 4])
    keywords = {"cqi": "exact", "users": 1, "load": 6, "rates": rates, "max_attempts": 1}
    rule = tune("inner-loop", env_id="Scheduler-v0", margin_db=3, **IDEAL, **keywords)
    for seen, _, info in slots_of(rule, 32, 20):
        supported = np.log2(1 + seen.snr / 10**0.3).astype(int).clip(1, 4)
        emptying = np.ceil(seen.queue / 4).clip(1, 4)
        np.testing.assert_array_equal(rates[info["mcs"]], np.minimum(supported, emptying)[:, 0])


def test_inversion_decodes_all_that_it_sends_and_wastes_no_level():
    for seen, _, info in slots_of(tune("inversion", power_limit=30), 64, 20):
        needed, sent = 15 / seen.gain[:, 0], info["cost"] > 0
        np.testing.assert_array_equal(sent, seen.ready[:, 0] & (needed <= 30))
        np.testing.assert_array_equal(info["decoded"], sent)
        assert np.all(info["cost"][sent] < 2**0.25 * needed[sent])


@pytest.mark.parametrize("keywords", [{"combining": "alo"}, {"max_attempts": 1}, {"deadline": 1}])
def test_water_filling_sends_no_attempt_that_cannot_help(keywords):
    rule = tune("water-filling", water_level=9, power_limit=40, **keywords)
    scores = played(rule, 64, 50, 0)
    assert scores.details["first_bler"] == 0 < scores.throughput


@pytest.mark.parametrize("name", ["round-robin", "olla"])
def test_users_with_full_buffers_take_turns(name):
    rule = untuned(name, "LinkAdaptation-v0", users=3)
    assert [info["user"][0] for *_, info in slots_of(rule, 1, 7)] == [0, 1, 2, 0, 1, 2, 0]


@pytest.mark.slow
@settings(max_examples=40)
@given(
    name=st.sampled_from(list(RULES)),
    users=st.integers(1, 3),
    rates=st.sampled_from([[2], [3, 0.1, 1]]),
    powers=st.sampled_from([[4], [9, 0, 3], [2, 30]]),
    cqi=st.sampled_from(["nr", "exact"]),
    traffic=st.sampled_from([{}, {"deadline": None}, {"arrivals": "full"}]),
)
def test_a_rule_plays_any_task_or_says_why_not(name, users, rates, powers, cqi, traffic):
    keywords = {"users": users, "rates": rates, "powers": powers, "cqi": cqi, "snr_db": 6}
    rule = untuned(name, "Scheduler-v0", **keywords, **traffic, **IDEAL, fading="rayleigh")
    if reason := rule.why_not(rule.task):
        with pytest.raises(ValueError, match=reason):
            tune(name, env_id=rule.env_id, **rule.env_kwargs)
        return
    bits = 0.0
    for seen, _, info in slots_of(rule, 16, 20):
        bits += info["bits"].sum()
        np.testing.assert_array_equal(seen.ready[range(16), info["user"]], seen.ready.any(axis=1))
    assert bits > 0


@pytest.mark.parametrize("name", ["olla", "m-lwdf", "round-robin", "water-filling"])
def test_a_batch_acts_as_its_links_do_alone_and_an_episode_start_forgets(name):
    rule = untuned(name)
    env = FAMILY.vector(rule.task, 3)
    observation, state, alone = env.reset(seed=0)[0], None, [None] * 3
    for slot in range(60):
        starts = np.array([False, slot == 40, False])
        before, (actions, state) = state, rule.predict(observation, state, starts)
        np.testing.assert_array_equal(rule.predict(observation, before, starts)[0], actions)
        for link in range(3):
            kept = None if starts[link] else alone[link]
            action, alone[link] = rule.predict(observation[link], kept)
            assert (action.shape, action) == ((), actions[link])
            for key in state or ():
                np.testing.assert_array_equal(alone[link][key][0], state[key][link])
        observation = env.step(actions)[0]
    if state is not None:
        with pytest.raises(ValueError, match="state must be None, or what this rule's predict"):
            rule.predict(observation[0], state)


@pytest.mark.slow
def test_tuning_holds_what_is_given_and_repeats_with_its_seed():
    keywords = {"effort": 0.02, "power_limit": 40}
    first, again, other = (tune("water-filling", seed=seed, **keywords) for seed in (0, 0, 1))
    assert first.parameters == again.parameters != other.parameters
    assert (first.parameters["power_limit"], first.record["held"]) == (40, ["power_limit"])


@pytest.mark.slow
def test_tuning_keeps_to_a_cap_or_says_what_it_reached():
    keywords = {"effort": 0.1, "max_attempts": 1, "fading": "rayleigh"}
    assert played(tune("fixed-mcs", **keywords), 64).outage > 0.15
    assert 0.03 < played(tune("fixed-mcs", max_outage=0.05, **keywords)).outage < 0.05
    # With this power nearly every packet is delivered, but most of the time is a pause.
    with pytest.raises(ValueError, match=r"max_outage=0.2: the least outage .* is 0\.[6-9]"):
        tune("constant-power", effort=0.02, powers=[40, 80], max_outage=0.2)


@pytest.mark.parametrize(
    ("name", "keywords", "cause"),
    [
        ("olla", {"env_id": "Deadline-v0"}, "rates has only one"),
        ("inversion", {"env_id": "Scheduler-v0"}, "powers has only one"),
        ("m-lwdf", {"arrivals": "full"}, "a full buffer"),
        ("olla", {"target": 0.1}, "Did you mean 'target_bler'"),
        ("olla", {"power": 3}, "keyword or olla parameter 'power'"),
        ("olla", {"target_bler": 1}, "target_bler must be"),
        ("olla", {"rate": 2}, "give rates"),
        ("fixed-mcs", {"mcs": 29}, "mcs must be an integer from 0 to 28"),
        ("olla", {"effort": 0}, "effort must be"),
        ("olla", {"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_input_is_refused_with_the_cause(name, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        tune(name, **keywords)


def test_a_rule_plays_other_users_and_refuses_a_task_that_it_cannot():
    rule, size = tune("m-lwdf", margin_db=0.5), {"slots": 2000, "warmup": 0}
    moved = evaluate(rule, env_kwargs={"users": 6, "load": 1}, **size)
    assert moved == evaluate(tune("m-lwdf", margin_db=0.5, users=6, load=1), **size)
    with pytest.raises(ValueError, match="also needs margin_db"):
        evaluate(tune("inversion", power_limit=20), env_kwargs={"csi_error": 0.1}, **size)


def test_the_bound_is_the_capacity_or_the_offered_load():
    def bound(env_id, **keywords):
        return FAMILY.bound(FAMILY.make_task(env_id, **keywords), False)

    gains = np.random.default_rng(0).exponential(10 ** np.array([0.9, 1.5]), (200_000, 2))
    capacity = np.log2(1 + gains.max(axis=1)).clip(max=6).mean()
    value, name = bound("LinkAdaptation-v0", gain_db=[-6, 0], rates=[1, 6], **IDEAL)
    assert (value, name) == (pytest.approx(capacity, rel=0.003), "capacity with full CSI")
    # Water-filling at 0 dB gives 1.03 bits, against 0.86 at a constant power.
    assert bound("Deadline-v0", snr_db=0)[0] == pytest.approx(1.03, abs=0.01)
    assert bound("Scheduler-v0") == (2.5, "offered load")
    assert bound("LinkAdaptation-v0", blocklength=10) is None


@pytest.mark.parametrize("place", ["folder", "olla.json"])
def test_a_saved_rule_opens_whole(tmp_path, place):
    rule = tune("olla", target_bler=0.2, step_db=0.5, snr_db=9)
    file = rule.save(tmp_path / place)
    opened = agents.load(tmp_path / place)
    assert (str(opened), opened.task, opened.record) == (str(rule), rule.task, rule.record)
    with pytest.raises(FileExistsError):
        agents.export(rule, tmp_path / place)
    file.write_text(json.dumps(json.loads(file.read_text()) | {"scheme": "thompson"}))
    with pytest.raises(ValueError, match="checksum"):
        agents.load(tmp_path / place)


def test_a_rule_of_format_1_opens():
    rule = agents.load(DATA / "v3" / "rule.json")
    assert repr(rule) == "<olla(target_bler=0.1, step_db=1) on HarqGym/LinkAdaptation-v0 at 9 dB>"


def test_a_folder_holds_a_rule_or_a_run_so_that_neither_hides_the_other(tmp_path):
    rule = tune("inner-loop", margin_db=1)
    rule.save(tmp_path / "rule")
    with pytest.raises(FileExistsError, match="holds a saved rule"):
        agents.train("HarqGym/Power-v0", "tabular", out=tmp_path / "rule", overwrite=True)
    (tmp_path / "run.json").write_text("{}")
    with pytest.raises(FileExistsError, match="holds a learner's run"):
        rule.save(tmp_path, overwrite=True)
    assert agents.load(rule.save(tmp_path / "mine.json")).parameters == rule.parameters


def test_a_rule_has_no_network_to_export(tmp_path):
    with pytest.raises(ValueError, match="only a deep learner"):
        tune("inner-loop", margin_db=1).export(tmp_path / "rule.onnx")
    assert not any(tmp_path.iterdir())
