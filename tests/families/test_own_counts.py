"""What a user's environment reports is checked, and is counted by whole episodes."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import Constant
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.vec_env import DummyVecEnv

from harq_gym.benchmark import difference, evaluate
from harq_gym.core import meter, own_episodes
from harq_gym.core.lookup import find_task
from harq_gym.core.own_info import SLOT_KEYS, SlotReader, check_info
from harq_gym.core.rollout import rollout
from harq_gym.sb3 import VecBudget
from harq_gym.wrappers import Budget, BudgetController, SafeRL, VectorBudget

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SINGLE = "Draining-v0"
NEXT_STEP = "DrainingNextStep-v0"
FORMS = (SINGLE, NEXT_STEP, "DrainingSameStep-v0")


class Draining(gym.Env):
    """In an episode of one of `lengths`, the bits of action 1 fall evenly from 4 to 0.

    Args:
        ends: Whether it terminates there. Otherwise it begins again within the same episode.
        late_info: Is added to `info` from the third slot on.
        endless_after: An episode in which action 1 was taken this often in a row never ends.
    """

    observation_space = gym.spaces.Discrete(1)
    action_space = gym.spaces.Discrete(2)
    budget = 1.0

    def __init__(self, lengths=(200,), ends=True, info=None, late_info=None, endless_after=np.inf):
        self.lengths = lengths
        self.ends = ends
        self.info = info or {}
        self.late_info = late_info or {}
        self.endless_after = endless_after

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.length = int(self.np_random.choice(self.lengths))
        self.age = 0
        self.streak = 0
        return 0, {"bits": 0.0, "cost": 0.0}  # Data sets want the keys of a step here too.

    def step(self, action):
        bits = 4 * (1 - (self.age % self.length + 0.5) / self.length) * action
        self.age += 1
        self.streak = (self.streak + 1) * action
        info = {"bits": float(bits), "cost": self.length / max(self.lengths), **self.info}
        if self.age > 2:
            info |= self.late_info
        ended = self.ends and self.age >= self.length and self.streak < self.endless_after
        return 0, 0.0, bool(ended), False, info


def vector_form(mode):
    def make(num_envs, **keywords):
        return gym.make_vec(SINGLE, num_envs, vector_kwargs={"autoreset_mode": mode}, **keywords)

    return make


gym.register(SINGLE, Draining, disable_env_checker=True)
for mode in ("NextStep", "SameStep"):
    gym.register(f"Draining{mode}-v0", Draining, vector_entry_point=vector_form(mode))


@pytest.mark.slow
@pytest.mark.parametrize("env_id", FORMS)
@pytest.mark.parametrize("ending", [{}, {"ends": False, "max_episode_steps": 5000}])
def test_episodes_longer_than_a_links_share_are_counted_whole(env_id, ending):
    scores = evaluate(Constant(1), env_id, {"lengths": [5000], **ending}, slots=2000, links=2)
    assert (scores.throughput, scores.slots) == (pytest.approx(2), 10_000)


@pytest.mark.parametrize("env_id", FORMS)
@pytest.mark.parametrize("warmup", [0, 30, 450])
@pytest.mark.parametrize("steps", [50, 200, 201, 330])
def test_no_part_of_an_episode_is_counted(env_id, warmup, steps):
    scores = evaluate(Constant(1), env_id, slots=2 * steps, links=2, warmup=warmup)
    assert scores.throughput == pytest.approx(2)
    assert scores.slots % 200 == 0


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [SINGLE, NEXT_STEP])
def test_short_episodes_are_not_favoured(env_id):
    scores = evaluate(Constant(1), env_id, {"lengths": [10, 90]}, slots=400 * 40, links=400)
    assert scores.throughput == pytest.approx(2)
    # A tenth of the slots cost 1/9. To stop at slot 40 gives 0.79, and a standard error is 0.005.
    assert scores.power == pytest.approx(0.9 + 0.1 / 9, abs=0.025)


def test_a_difference_is_between_whole_episodes():
    gain = difference(Constant(1), Constant(0), SINGLE, slots=1000)
    assert gain.intervals["throughput"] == pytest.approx((2, 2))


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(own_episodes, "LONGEST_EPISODE", 2000)


@pytest.mark.usefixtures("short_search")
@pytest.mark.parametrize("env_id", FORMS)
def test_an_environment_that_never_ends_plays_the_slots_that_were_asked_for(env_id):
    scores = evaluate(Constant(1), env_id, {"ends": False}, slots=800, links=2)
    assert (scores.throughput, scores.slots) == (pytest.approx(2), 800)


@pytest.mark.usefixtures("short_search")
def test_episodes_too_long_to_play_out_are_reported():
    link = {"ends": False, "max_episode_steps": 10**9}
    with pytest.warns(UserWarning, match="first 400 slots of episodes that last up to 1,000,000,"):
        evaluate(Constant(1), SINGLE, link, slots=800, links=2)


def test_a_policy_that_keeps_its_episodes_going_is_stopped_and_reported():
    with pytest.warns(UserWarning, match="on 2 of 2 links an episode had not ended") as caught:
        scores = evaluate(Constant(1), SINGLE, {"endless_after": 100}, slots=400, links=2)
    assert scores.slots == 2 * (200 + 10_000)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("purpose", ["calibration", "tuning", "monitoring"])
def test_a_trial_spends_its_slots_on_whole_episodes(purpose):
    sums = rollout(Constant(1), find_task(SINGLE), 0, purpose, links=100, steps=21)
    assert (sums.throughput, sums.slots.sum()) == (pytest.approx(2), 2000)


def test_only_a_learning_curve_plays_more_than_it_was_given():
    task = find_task(SINGLE)
    assert rollout(Constant(1), task, 0, "monitoring", 10, 20).throughput == pytest.approx(2)
    with pytest.warns(UserWarning, match="calibration has too few slots for whole episodes"):
        assert rollout(Constant(1), task, 0, "calibration", 10, 20).slots.sum() == 200


def test_finding_the_length_of_episodes_is_not_charged_and_leaves_the_generators(monkeypatch):
    def step(self, action, plain=Draining.step):
        meter.count(1)
        np.random.random()  # noqa: NPY002
        return plain(self, action)

    task = find_task(SINGLE)
    monkeypatch.setattr(Draining, "step", step)
    before = np.random.get_state()  # noqa: NPY002
    with meter.metered() as played:
        assert task.episode_slots == 200
        assert played() == (0, 1000)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


GOOD = {"packet_done": 2.0, "outage": 1.0}
FAULTS = [
    ({}, {"packet_done": 1}, "has 'packet_done' but no 'outage'"),
    ({}, {"outage": 1}, "has 'outage' but no 'packet_done'"),
    ({}, {"lost_bits": 1}, "has 'lost_bits' but no 'packet_done'"),
    (GOOD, {"outage": 3}, "outage is 3 in a slot whose packet_done is 2"),
    *(
        (GOOD, {key: value}, f"{key} must be a finite number of at least 0")
        for key in SLOT_KEYS
        for value in (np.nan, np.inf, -1, None)
    ),
    (GOOD, {"outage": np.zeros(2)}, "outage must be a"),
]


@pytest.mark.parametrize(("info", "late_info", "cause"), FAULTS)
def test_a_wrong_report_is_refused_in_whichever_slot_it_comes(info, late_info, cause):
    link = {"info": info, "late_info": late_info}
    for env_id in FORMS:
        with pytest.raises(ValueError, match=cause):
            evaluate(Constant(1), env_id, link | ({"max_outage": 0.1} if info else {}), slots=200)
    prices = BudgetController(budget=1, price=1)  # The default one would find the fault sooner.
    for env, action in (
        (Budget(gym.make(SINGLE, **link), prices), 1),
        (SafeRL(gym.make(SINGLE, **link)), 1),
        (VectorBudget(gym.make_vec(SINGLE, 2, **link), prices), np.ones(2, int)),
        (VecBudget(DummyVecEnv([lambda: gym.make(SINGLE, **link)]), prices), np.ones(1, int)),
    ):
        env.reset()
        env.step(action)
        env.step(action)
        with pytest.raises(ValueError, match=cause):
            env.step(action)


def refusal(check, *arguments):
    try:
        check(*arguments)
    except ValueError as error:
        return str(error)


AMOUNTS = st.sampled_from([0.0, 1.0, 1.0, 2.0, -1.0, np.nan])
REPORTS = st.fixed_dictionaries(
    {"bits": AMOUNTS}, optional=dict.fromkeys(SLOT_KEYS[1:], AMOUNTS)
) | st.fixed_dictionaries(dict.fromkeys(SLOT_KEYS[:4], AMOUNTS))


@given(REPORTS, st.sampled_from([None, 0.1]))
def test_a_link_among_many_is_checked_as_one_alone(report, max_outage):
    sound = dict.fromkeys(SLOT_KEYS, 1.0)
    info = {key: np.array([sound[key], report.get(key, 0)]) for key in SLOT_KEYS}
    info |= {f"_{key}": np.array([True, key in report]) for key in SLOT_KEYS}
    reader = SlotReader(gym.make_vec(SINGLE, 2), max_outage)
    ended = np.zeros(2, dtype=bool)
    assert refusal(reader.read, info, ended, ended) == refusal(check_info, report, max_outage)


def test_a_budget_does_not_count_the_step_of_a_reset():
    env = VectorBudget(gym.make_vec(SINGLE, 2, lengths=[3], info=GOOD))
    for steps in (4, 3, 1):
        env.reset()
        for _ in range(steps):
            env.step(np.ones(2, dtype=int))
    assert env.controller.slots == 2 * (3 + 3 + 1)


@pytest.mark.parametrize("env_id", FORMS)
def test_lost_bits_count_against_the_cap(env_id):
    info = {"packet_done": 10, "outage": 1, "lost_bits": 2.0}
    scores = evaluate(Constant(1), env_id, {"info": info, "max_outage": 0.2}, slots=400, links=2)
    assert (scores.outage, scores.bit_outage) == pytest.approx((0.1, 0.5))
    assert (scores.cap_verdict, scores.feasible_throughput) == ("missed", 0)


def test_a_cap_with_no_packets_to_judge_is_reported():
    link = {"info": {"packet_done": 0, "outage": 0}}
    with pytest.warns(UserWarning, match="max_outage could not be checked"):
        scores = evaluate(Constant(1), SINGLE, link | {"max_outage": 0.1}, slots=200)
    assert scores.cap_verdict == "undecided"
    with warnings.catch_warnings(action="error"):
        assert evaluate(Constant(1), SINGLE, link, slots=200).outage is None
