"""A channel for each user, and traces that keep their level and their pace."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA
from hypothesis import given
from hypothesis import strategies as st

from harq_gym.agents import load
from harq_gym.baselines import tune
from harq_gym.baselines.downlink.bound import upper_bound
from harq_gym.benchmark import evaluate
from harq_gym.benchmark._sweeps.jobs import task_terms
from harq_gym.benchmark.downlink.comparison import DownlinkComparison
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.phy.fading import Process, Trace, as_process

LINK = "HarqGym/LinkAdaptation-v0"
CELL = "HarqGym/Scheduler-v0"
LOGS = DATA / "logs"
TWO_LOGS = [f"trace:{LOGS}/two_users.tsv,where=rnti:{rnti},level=measured" for rnti in (11, 12)]
#: Its second half is 6 dB weaker than its first.
STEP = np.repeat([40.0, 10.0], 8)


def snrs(slots=200, links=4, seed=0, **keywords):
    """The SNRs at the budget's power, by (slot, link, user)."""
    env = gym.make_vec(CELL, links, **keywords)
    env.reset(seed=seed)
    gains = [env.step(np.zeros(links, int))[4]["gains"] for _ in range(slots)]
    return env.task.budget * np.array(gains)


def decibels(ratio):
    return 10 * np.log10(ratio)


def test_each_user_has_their_own_model():
    played = snrs(links=50, users=3, gain_db=0, fading=["jakes:0.005", "rayleigh", "rician:50"])
    by_user = np.moveaxis(played, -1, 0)
    lagged = [np.corrcoef(each[1:].ravel(), each[:-1].ravel())[0, 1] for each in by_user]
    assert lagged == pytest.approx([1, 0, 0], abs=0.05)
    assert played[..., 2].std() < played[..., 1].std() / 4


def test_equal_entries_play_as_one_value_does():
    assert np.array_equal(snrs(fading=["jakes:0.03"] * 4), snrs(fading="jakes:0.03"))


def test_changing_one_users_fading_leaves_the_others_alone():
    first = snrs(users=2, fading=["rayleigh", "jakes:0.03"])
    second = snrs(users=2, fading=["gauss-markov:0.5", "jakes:0.03"])
    assert np.array_equal(first[..., 1], second[..., 1])


class Numbered(Process):
    def start(self, rng, links):
        self.links = links
        return self

    def draw(self, slots):
        return np.tile(np.arange(self.links, dtype=float), (slots, 1))


def test_a_shared_process_is_asked_for_its_links_user_by_user():
    played = snrs(slots=1, links=3, users=2, gain_db=0, snr_db=0, fading=Numbered())
    assert played[0].T.tolist() == [[0, 1, 2], [3, 4, 5]]


def test_a_range_in_the_list_is_drawn_again_on_the_link_that_is_reset():
    keywords = {"users": 2, "fading": ["rayleigh", "jakes:0.003..0.1"]}
    env = gym.make_vec(CELL, 2, **keywords)
    env.reset(seed=0)
    env.reset(options={"reset_mask": np.array([True, False])})
    gains = env.task.budget * env.step(np.zeros(2, int))[4]["gains"]
    assert (gains == snrs(slots=1, links=2, **keywords)[0]).tolist() == [
        [True, False],
        [True, True],
    ]


@pytest.mark.parametrize("snr_db", [0, 15])
def test_two_logs_play_at_their_own_levels_whatever_the_budget(snr_db):
    played = snrs(users=2, fading=TWO_LOGS, snr_db=snr_db)
    assert decibels(played.mean(axis=(0, 1))) == pytest.approx([21, 2.6], abs=0.5)


def test_a_measured_level_replaces_that_users_gain_alone():
    fading = [Trace(STEP, level="measured"), "rayleigh"]
    for gain_db in (["-15..10", 3], [None, 3]):
        task = make_task(CELL, snr_db=10, gain_db=gain_db, fading=fading)
        assert task.gain_db == pytest.approx((decibels(2.5), 3))


def test_the_parts_of_a_split_keep_their_levels():
    first, rest = Trace(STEP, level="measured").split(0.5)
    assert np.allclose(snrs(fading=first), 40)
    assert np.allclose(snrs(fading=rest.split(0.5)[1]), 10)


def test_the_agent_sees_a_logs_own_cqis():
    cqis = np.loadtxt(LOGS / "cqi.csv", int, delimiter=",", skiprows=1)[:, 1]
    fading = f"trace:{LOGS}/cqi.csv,column=dl_cqi,unit=cqi,level=measured"
    env = gym.make(LINK, fading=fading, snr_db=7.3, cqi_period=1, cqi_delay=0)
    env.reset(seed=0)
    read = env.unwrapped.task.observer.read
    seen = [read(env.step(0)[0]).cqi.item() for _ in cqis]
    assert any(np.array_equal(seen, np.roll(cqis, start)) for start in range(len(cqis)))


@given(st.integers(1, 30), st.lists(st.integers(1, 40), min_size=1), st.integers(0, 99))
def test_each_sample_lasts_for_its_hold_however_the_slots_are_drawn(hold, stretches, seed):
    trace = Trace([1, 2, 3], hold=hold)
    stream = trace.start(np.random.default_rng(seed), 1)
    drawn = np.concatenate([stream.draw(slots)[:, 0] for slots in stretches])
    period = trace.gains.repeat(hold)
    starts = range(len(period))
    assert any(np.array_equal(drawn, np.resize(np.roll(period, s), len(drawn))) for s in starts)


def test_fast_fading_multiplies_the_log():
    trace = Trace([10, 1000], level="measured", hold=100_000, fast="rayleigh")
    played = snrs(slots=900, links=8, fading=trace)
    means = played.mean(axis=0)
    assert np.minimum(abs(np.log(means / 10)), abs(np.log(means / 1000))).max() < 0.2
    assert played.std(axis=0) / means == pytest.approx(np.ones(means.shape), abs=0.25)


def test_the_options_survive_text_and_pickles_and_tell_jobs_apart():
    plain = f"trace:{LOGS}/tunnel.csv"
    options = ["", ",level=measured", ",hold=50", ",fast=jakes:0.01", ",fast=jakes:0.02"]
    traces = [as_process(plain + each).split(0.7)[1] for each in options]
    assert [as_process(trace.spelling) for trace in traces] == traces
    assert pickle.loads(pickle.dumps(traces)) == traces
    assert len(set(traces)) == len(options)
    terms = [task_terms(make_task(CELL, users=2, fading=[each, "rayleigh"])) for each in traces]
    assert len({str(each["fading"]) for each in terms}) == len(options)


@pytest.mark.parametrize(
    ("fading", "cause"),
    [
        (["rayleigh"] * 3, "fading must be one value, or one for each of 4 users; got 3"),
        (["rayleigh", None] * 2, "user 1 needs a value of fading"),
        (",level=high", "level must be one of 'measured'"),
        (",hold=0", "hold must be an integer from 1 to 1,000,000"),
        (",hold=2.5", "hold must be an integer"),
        (",fast=jakes:0.01..0.1", "one Doppler, and not a range"),
        (",fast=trace:other.csv", "and not a trace"),
        (Trace([1e-9], level="measured"), "within 60 dB of snr_db=15; got -90.0 dB"),
    ],
)
def test_bad_channels_are_refused(fading, cause):
    if isinstance(fading, str):
        fading = f"trace:{LOGS}/tunnel.csv{fading}"
    with pytest.raises(ValueError, match=cause):
        make_task(CELL, fading=fading)


def test_the_feedback_family_refuses_a_measured_level_and_names_it():
    with pytest.raises(ValueError, match=r"level=measured is for the downlink.*snr_db=13\.98"):
        gym.make("HarqGym/Power-v0", fading=Trace(STEP, level="measured"))


def test_the_bound_knows_each_users_law():
    def bound(*fading):
        task = make_task(CELL, users=2, gain_db=0, snr_db=5, arrivals="full", fading=fading)
        return upper_bound(task)

    best = snrs(links=500, users=2, gain_db=0, snr_db=5, fading=["rayleigh", "rician:20"]).max(2)
    assert bound("rayleigh", "rician:20")[0] == pytest.approx(np.log2(1 + best).mean(), rel=0.01)
    assert bound("rayleigh", Trace(STEP)) is None


def test_a_rule_opens_with_its_levels_after_a_log_has_gone(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text((LOGS / "tunnel.csv").read_text())
    fading = [f"trace:{log},level=measured", "rayleigh"]
    rule = tune("round-robin", margin_db=0, users=2, fading=fading)
    rule.save(tmp_path / "rule.json")
    assert load(tmp_path / "rule.json").task == rule.task
    log.unlink()
    assert load(tmp_path / "rule.json").task.gain_db == rule.task.gain_db


def test_a_comparison_holds_out_the_end_of_each_log():
    case = DownlinkComparison(CELL, {"users": 3, "fading": [*TWO_LOGS, "rayleigh"]}).case
    first, rest = zip(*(as_process(log).split(0.7) for log in TWO_LOGS), strict=True)
    assert case.task.fading[:2] == first
    assert case.compared.held_out == [*rest, "rayleigh"]


@pytest.mark.slow
def test_one_users_short_log_is_reported_with_the_levels_of_its_quarters():
    fading = [Trace(STEP, level="measured"), "rayleigh"]
    rule = tune("round-robin", margin_db=0, users=2, arrivals="full", fading=fading)
    with pytest.warns(UserWarning, match="a trace of 16 samples"):
        evaluate(rule, slots=100_000)
