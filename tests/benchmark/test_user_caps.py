"""Caps on single users in scores, the budget wrappers, tuning and training; and latencies."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import MIXED_CELL

from harq_gym.agents import load, train
from harq_gym.baselines import tune
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.baselines.search.finishing import Result
from harq_gym.baselines.solving import CapNotMetError
from harq_gym.benchmark import difference, evaluate, read_results
from harq_gym.benchmark._printing import print_scores
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.sb3 import HarqVecEnv, VecBudget
from harq_gym.wrappers import Budget, BudgetController, SafeRL, VectorBudget

CELL = "HarqGym/Scheduler-v0"
RUN = {"slots": 60_000, "links": 100, "warmup": 100}
#: Both users are always in coverage, and a block carries all of user 0's packets.
EASY = {
    "users": 2,
    "gain_db": 0,
    "fading": "rician:1000",
    "arrivals": ["poisson", "full"],
    "load": [0.5, None],
    "deadline": [4, None],
}


class Serving:
    """Always the same user, at the same MCS."""

    def __init__(self, user, mcs=10):
        self.action = 29 * user + mcs

    def predict(self, observation, **_):
        return np.full(len(observation), self.action), None


def untuned(name, keywords, **changes):
    task = make_task(CELL, **keywords)
    starts = {each.name: each.start for each in RULES[name].all_parameters(task)}
    return RULES[name].whole(task, starts | changes, {})


@pytest.mark.parametrize(
    ("caps", "verdicts", "verdict"),
    [
        ([0.01, None], ["met", None], "met"),
        ([0.01, 0.01], ["met", "missed"], "missed"),
        ([1e-9, None], ["undecided", None], "undecided"),
    ],
)
def test_a_cap_binds_its_own_user_alone(caps, verdicts, verdict):
    keywords = EASY | {"arrivals": "poisson", "load": 0.5, "deadline": 4, "max_outage": caps}
    scores = evaluate(Serving(0), CELL, keywords, **RUN)
    assert scores.outage == pytest.approx(0.5, abs=0.02)
    assert (scores.user_cap_verdict, scores.cap_verdict) == (verdicts, verdict)
    assert scores.feasible_throughput == (0 if verdict == "missed" else scores.throughput)
    assert json.loads(json.dumps(scores.to_dict()))["max_outage"] == caps


def test_one_number_caps_the_cell_and_equal_entries_cap_each_user():
    keywords = EASY | {"arrivals": "poisson", "load": [0.5, 0.01], "deadline": 4}
    verdicts = [
        evaluate(Serving(0), CELL, keywords | {"max_outage": caps}, **RUN).cap_verdict
        for caps in (0.1, [0.1, 0.1])
    ]
    assert verdicts == ["met", "missed"]


def test_a_pause_loses_the_packets_that_arrive_and_none_of_a_full_buffer():
    keywords = EASY | {"powers": [1000], "max_outage": [0.01, 0.01]}
    assert evaluate(Serving(0), CELL, keywords, **RUN).user_cap_verdict[0] == "missed"
    assert evaluate(Serving(1), CELL, keywords, **RUN).user_cap_verdict[1] == "met"


def test_a_full_buffers_cap_holds_for_its_bits_too():
    class Gambling(Serving):
        def predict(self, observation, **_):
            return 29 + 28 * (np.arange(len(observation)) % 10 == 0), None

    keywords = EASY | {"max_attempts": 1, "max_outage": [None, 0.4]}
    scores = evaluate(Gambling(1), CELL, keywords, **RUN)
    assert scores.user_outage[1] == pytest.approx(0.1)
    assert scores.user_bit_outage[1] == pytest.approx(5.5547 / (5.5547 + 9 * 0.2344), rel=1e-3)
    assert scores.cap_verdict == "missed"


def test_only_a_users_own_growing_queue_withholds_their_verdict():
    keywords = EASY | {"arrivals": "poisson", "load": 0.5, "deadline": [4, None]}
    with pytest.warns(UserWarning, match="the backlog grows.*for user 1"):
        scores = evaluate(Serving(0), CELL, keywords | {"max_outage": [0.01, 0.01]}, **RUN)
    assert scores.user_cap_verdict == ["met", "undecided"]


def test_each_verdict_is_printed_and_a_difference_warns_of_a_miss(capsys):
    keywords = EASY | {"max_outage": [0.01, None]}
    with pytest.warns(UserWarning, match=r"second policy misses max_outage=\[0.01, None\]"):
        gain = difference(Serving(0), Serving(1), CELL, keywords, **RUN)
    print_scores("title", gain.first)
    assert "For user 0, the outage cap of 0.01 " in capsys.readouterr().out


def test_the_histograms_count_every_delivered_packet():
    rule = untuned("round-robin", MIXED_CELL)
    scores = evaluate(rule, **RUN)
    by_user = np.array(scores.user_latency_histogram)
    sizes = [0.5, 0.25]
    assert by_user.sum(axis=0).tolist() == scores.latency_histogram
    assert by_user[:2].sum(axis=1) * sizes / scores.slots == pytest.approx(
        scores.user_throughput[:2]
    )
    assert not by_user[2].any()
    assert not by_user[0, 9:].any()
    latencies = np.arange(by_user.shape[1])
    assert np.average(latencies, weights=scores.latency_histogram) == pytest.approx(scores.latency)


def budget_wrappers(keywords):
    """For each, its controller and a function that plays user 1 for a slot and gives a reward."""
    controller = BudgetController.for_task(make_task(CELL, **keywords), window=50, step_size=0.1)
    single = Budget(gym.make(CELL, **keywords), replace(controller))
    single.reset(seed=0)
    yield single.controller, lambda: single.step(39)[1]
    for mode in ("vector_entry_point", "sync"):
        links = gym.make_vec(CELL, 2, vectorization_mode=mode, max_episode_steps=90, **keywords)
        vector = VectorBudget(links, replace(controller))
        vector.reset(seed=0)
        yield vector.controller, lambda vector=vector: vector.step(np.full(2, 39))[1].mean()
    stock = VecBudget(HarqVecEnv(CELL, 2, **keywords), replace(controller))
    stock.reset()
    yield stock.controller, lambda: stock.step(np.full(2, 39))[1].mean()


def test_every_budget_wrapper_keeps_a_multiplier_for_each_cap():
    for controller, step in budget_wrappers(EASY | {"max_outage": [0.1, 0.1]}):
        first = controller.user_caps[0].outage_price
        rewards = [step() for _ in range(400)]
        starved, served = (cap.outage_price for cap in controller.user_caps)
        assert served < first < starved / 2
        assert np.mean(rewards[-100:]) < np.mean(rewards[:100]) - 0.05


def test_a_controllers_state_keeps_the_caps_and_another_task_refuses_it():
    controller = BudgetController.for_task(make_task(CELL, **MIXED_CELL))
    state = json.loads(json.dumps(controller.state()))
    assert state["format_version"] == 3
    assert BudgetController.from_state(state) == controller
    with pytest.raises(ValueError, match="controller has the users' caps"):
        Budget(gym.make(CELL, **MIXED_CELL | {"max_outage": [0.05, None, None]}), controller)


def test_the_safe_rl_convention_refuses_several_caps():
    with pytest.raises(ValueError, match="max_outage must not be a list"):
        SafeRL(gym.make(CELL, **MIXED_CELL), cost="outage")


SCHEDULERS = [name for name, rule in RULES.items() if rule.home == CELL]


@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_class_weight_trades_one_classs_loss_for_the_others_throughput(name):
    shunned, favoured = (
        evaluate(untuned(name, EASY, class1_weight=weight), slots=4000, warmup=50)
        for weight in (1e-4, 1e4)
    )
    assert shunned.user_outage[0] < 0.01
    assert favoured.user_outage[0] > 0.5
    assert favoured.user_throughput[1] > shunned.user_throughput[1] > 0


@pytest.mark.parametrize("name", ["round-robin", "earliest-deadline", "m-lwdf"])
def test_users_with_full_buffers_share_what_is_left(name):
    keywords = EASY | {"users": 3, "arrivals": ["poisson", "full", "full"]}
    keywords |= {"load": 0.5, "deadline": 4}
    scores = evaluate(untuned(name, keywords, class1_weight=0.01), slots=20_000, warmup=200)
    assert scores.user_throughput[1] == pytest.approx(scores.user_throughput[2], rel=0.1)


def test_no_rule_sends_a_block_that_is_too_small_for_its_users_packet():
    keywords = {"users": 2, "snr_db": 0, "packet_size": [0.1, 2], "load": 0.1}
    rule = untuned("olla", keywords)
    env = gym.make_vec(CELL, 20, **keywords)
    observation, _ = env.reset(seed=0)
    state = None
    for _ in range(100):
        actions, state = rule.predict(observation, state)
        assert env.action_masks()[np.arange(20), actions].all()
        observation, *_ = env.step(actions)


@pytest.mark.slow
def test_tuning_meets_a_cap_that_equal_weights_miss_and_says_if_it_cannot():
    keywords = EASY | {"deadline": [1, None], "max_outage": [0.05, None]}
    held = {"margin_db": 2, "class1_margin_db": 0, "effort": 0.05}
    rule = tune("round-robin", **keywords, **held)
    assert evaluate(untuned("round-robin", rule.env_kwargs), **RUN).cap_verdict == "missed"
    assert evaluate(rule, **RUN).cap_verdict == "met"
    with pytest.raises(CapNotMetError, match="times a user's cap"):
        tune("round-robin", **keywords | {"gain_db": [-40, 0]}, **held)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "ppo-memory", "dqn", "ppo-lagrangian"])
def test_a_learner_raises_the_multiplier_of_the_cap_that_it_misses(algo, tmp_path):
    keywords = EASY | {"gain_db": [-60, 0], "max_outage": [0.5, 1.0]}
    short = {"slots": 8192}
    if algo != "ppo-lagrangian":
        short |= {"links": 64, "calibration_slots": 2000, "price_updates": 10}
    short |= {"curve_points": 1, "curve_slots": 1000}
    agent = train(CELL, algo, env_kwargs=keywords, settings=short, progress=False)
    hopeless, easy = (cap.outage_price * cap.max_outage**0.5 for cap in agent.controller.user_caps)
    assert hopeless > 1.05 * easy
    assert agent.curve[-1]["feasible_throughput"] == 0

    stored = load(agent.save(tmp_path / "run"))
    assert (stored.task, stored.controller) == (agent.task, agent.controller)
    assert (
        evaluate(stored, env_kwargs={"max_outage": None}, slots=1000, warmup=10).cap_verdict is None
    )


@pytest.mark.slow
def test_a_sweep_scores_a_mixed_cell_by_its_caps(run, tmp_path):
    (tmp_path / "cell.toml").write_text(
        """
        format_version = 4
        seeds = 1
        evaluation_slots = 20_000
        algorithms = ["round-robin"]
        env_id = "Scheduler-v0"
        users = 2
        arrivals = ["periodic", "full"]
        max_outage = [0.01, "none"]
        load = 0.5
        [settings.round-robin]
        margin_db = 0
        class1_margin_db = 0
        class1_weight = 1000
        """
    )
    assert run("benchmark", tmp_path / "cell.toml", "--out", tmp_path, "-j", 1)[0] == 0
    (row,) = read_results(tmp_path).runs
    assert (row["max_outage"], row["cap_verdict"], row["score"]) == ([0.01, None], "missed", 0)
    assert "[0.01, None]" in (tmp_path / "results.csv").read_text()


@pytest.mark.slow
def test_tuning_says_when_only_its_start_meets_the_caps(monkeypatch):
    def only_the_start(search, links, rivals):
        values = search.space.values(search.space.point({}))
        return Result(values, search.play([search.start], links), 1.0, meets_cap=True)

    monkeypatch.setattr("harq_gym.baselines.search.finish", only_the_start)
    with pytest.warns(UserWarning, match="keeps its starting parameters"):
        tune("round-robin", effort=0.001, **EASY, max_outage=[0.5, None])
