"""The learners, on short runs. Their full-length scores are the benchmark's business."""

import random
import sys

import numpy as np
import pytest
import torch
from helpers import BRIEF, CONTINUOUS, FEEDBACK, POWER, PROTOCOL
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from harq_gym.agents import ALGORITHMS, resume, train
from harq_gym.agents.settings import resolve
from harq_gym.baselines import make_task, optimal
from harq_gym.benchmark import evaluate
from harq_gym.envs.feedback.vector import HarqVectorEnv

#: For runs whose scores do not matter.
SMALL = {"calibration_slots": 400, "curve_slots": 40, "curve_points": 2, "links": 64}
#: PPO's time goes on steps, whatever their width, so an update takes few steps of many links.
WIDE = {"links": 512, "n_steps": 8}
#: A task with nothing to derive, and small tables.
GIVEN = {"rate": 3, "price": 0.1, "fading_bins": 8, "info_bins": 2}
ON_OFF = {"snr_db": 5, "powers": [0, 8], "rate": 2}
#: Here transmissions are rare.
RARE = {"snr_db": -20, "fading_bins": 64, "info_bins": 4}
#: It takes this many slots to measure the mean power of rare transmissions.
PATIENT = {"calibration_slots": 500_000, "curve_slots": 200_000, "curve_points": 1}


def brief(env_id, algo, slots, seed=0, settings=BRIEF, **kwargs):
    return train(env_id, algo, seed, kwargs, slots=slots, settings=settings, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "env_id", "task", "slots", "settings", "price_share", "most_load"),
    [
        ("tabular", POWER, {"snr_db": -25}, 6_000_000, PATIENT, 0.4, 1.12),
        ("tabular", PROTOCOL, ON_OFF, 500_000, {}, 0.6, 1.05),
        ("ppo", PROTOCOL, ON_OFF, 50_000, WIDE, 0.6, 1.05),
        ("a2c", FEEDBACK, ON_OFF, 100_000, {}, 0.6, 1.05),
        ("dqn", FEEDBACK, ON_OFF, 50_000, {}, 0.6, 1.05),
        ("tabular", CONTINUOUS, RARE, 8_000_000, PATIENT, 0.4, 1.12),
        ("ppo", CONTINUOUS, RARE, 150_000, WIDE | PATIENT, 0.4, 1.12),
    ],
)
def test_each_learner_nears_the_optimum_within_the_budget(
    algo, env_id, task, slots, settings, price_share, most_load
):
    """The price is held too low, so that only calibration can meet the budget."""
    task = {**task, "price": price_share * make_task(env_id, **task).price}
    agent = brief(env_id, algo, slots, settings={**BRIEF, **settings, "price_step": 0}, **task)
    scores = evaluate(agent, slots=1_000_000, links=1000)
    # A protocol that is made from a codebook has the codebook's optimum.
    best = optimal(FEEDBACK if env_id == PROTOCOL else env_id, **task)
    # Seeds reach 0.965 to 1.00 of it. Untrained and calibrated, a learner reaches 0.69 at most.
    assert scores.feasible_throughput > 0.9 * best.throughput
    # Seeds spend 0.99 to 1.01 of the budget, or 0.98 to 1.03 if transmissions are rare.
    # Before calibration they spend 1.7 or more.
    assert scores.power < most_load * scores.budget < agent.curve[-1]["power"]


@pytest.mark.slow
def test_sac_gains_on_an_untrained_actor_within_the_budget():
    """The price is held nearer the right one, since calibration cannot repair SAC's policy."""
    task = {"price": 0.8 * make_task(CONTINUOUS).price}
    settings = {**BRIEF, "links": 64, "learning_starts": 2000, "price_step": 0}
    scores = evaluate(brief(CONTINUOUS, "sac", 20_000, settings=settings, **task), slots=500_000)
    # Seeds reach 0.80 to 0.83 of the optimum. Untrained, they reach 0.56 to 0.62.
    assert scores.feasible_throughput > 0.7 * optimal(CONTINUOUS, **task).throughput
    assert scores.power < 1.03 * scores.budget


def test_a_model_for_the_continuous_id_opens_in_stable_baselines3(tmp_path):
    agent = brief(CONTINUOUS, "ppo", 2048, settings=SMALL, **GIVEN, peak_power=40)
    agent.model.save(tmp_path / "model")
    rows = agent.task.observer.observations(np.array([[0, gain, 0] for gain in range(8)]))
    actions = agent.model.predict(rows, deterministic=True)[0]
    assert np.ptp(actions) > 0
    assert (PPO.load(tmp_path / "model").predict(rows, deterministic=True)[0] == actions).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "env_id", "cap"),
    [
        ("tabular", PROTOCOL, None),
        ("ppo", POWER, 0.1),
        ("a2c", FEEDBACK, None),
        ("dqn", FEEDBACK, None),
    ],
)
def test_total_slots_bounds_every_slot_that_shapes_the_policy(monkeypatch, algo, env_id, cap):
    played, step = [], HarqVectorEnv.step

    def counted(env, actions):
        played.append(env.num_envs)
        return step(env, actions)

    monkeypatch.setattr(HarqVectorEnv, "step", counted)
    settings = {"total_slots": 1500, "curve_points": 1, "curve_slots": 1}
    task = {**GIVEN, "powers": [0, 10, 30], "max_outage": cap}
    agent = train(env_id, algo, 0, task, settings=settings, progress=False)
    curve = 40  # its one point, on two links
    assert 1000 < agent.slots + agent.calibration_slots <= 1500
    assert 0 <= sum(played) - agent.slots - agent.calibration_slots < curve


@given(st.sampled_from(ALGORITHMS), st.integers(1000, 10**9))
def test_settings_for_a_total_are_complete(algo, total):
    settings = resolve(algo, {"total_slots": total})
    assert 0.65 * total < settings["slots"] < total
    assert resolve(algo, settings) == settings


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "slots"), [("tabular", 4_000_000), ("ppo", 400_000)])
def test_both_constraints_are_met_under_a_cap(algo, slots):
    task = {"rate": 4, "powers": [0, 5, 10, 20, 40, 80], "fading_bins": 32, "info_bins": 4}
    assert optimal(POWER, **task).outage > 1.5 * 0.04
    task |= {"max_outage": 0.04, "price": 0.1}
    settings = {**BRIEF, "calibration_slots": 500_000, **(WIDE if algo == "ppo" else {})}
    scores = evaluate(brief(POWER, algo, slots, settings=settings, **task), slots=1_000_000)
    assert scores.outage < 0.04
    # Seeds spend 1.00 of the budget. With fixed prices and no calibration they spend 1.25.
    assert scores.power < 1.05 * scores.budget
    # Seeds reach 0.98 of the optimum. Untrained, they reach 0.2.
    assert scores.feasible_throughput > 0.9 * optimal(POWER, **task).throughput


def test_a_cap_that_is_missed_gets_a_warning():
    with pytest.warns(UserWarning, match="over max_outage=0.001"):
        brief(FEEDBACK, "tabular", 1024, settings=SMALL, **GIVEN, powers=[0, 10], max_outage=0.001)


@pytest.fixture(scope="module")
def underpriced():
    """A run at a high SNR that began at half of the right price, and that price."""
    task = {"snr_db": 20, "levels": 8}
    right = make_task(POWER, **task).price
    return brief(POWER, "tabular", 2_000_000, **task, price=right / 2), right


@pytest.mark.slow
def test_dual_ascent_corrects_a_wrong_price(underpriced):
    agent, right = underpriced
    assert 0.7 * right < agent.price < 1.2 * right
    scores = evaluate(agent, slots=1_000_000)
    assert scores.feasible_throughput > 0.95 * optimal(POWER, **agent.env_kwargs).throughput
    assert scores.power < 1.03 * scores.budget


@pytest.mark.slow
def test_resuming_keeps_the_price_and_extends_the_curve(underpriced):
    first, _ = underpriced
    second = resume(first, progress=False)
    assert second.curve[: len(first.curve)] == first.curve
    assert second.curve[len(first.curve)]["price"] == first.price
    assert second.slots == 2 * first.slots


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["tabular", "ppo", "dqn"])
def test_a_seed_decides_the_run_and_global_generators_are_left_alone(algo):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    before = states()
    settings = {**SMALL, "learning_starts": 1024} if algo == "dqn" else SMALL
    first, again, other = (
        brief(FEEDBACK, algo, 2048, seed, settings, **GIVEN, powers=[0, 20]) for seed in (1, 1, 2)
    )
    assert states() == before
    assert first.curve == again.curve != other.curve
    assert all(np.array_equal(first.weights[name], again.weights[name]) for name in first.weights)


def test_the_curve_goes_to_tensorboard(tmp_path):
    agent = train(FEEDBACK, "tabular", 0, ON_OFF, slots=4096, settings=SMALL, tensorboard=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload().Tensors("feasible_throughput")
    assert [event.step for event in events] == [point["slots"] for point in agent.curve]


@pytest.mark.parametrize(
    ("env_id", "options", "cause"),
    [
        (FEEDBACK, {"algo": "pop"}, "algo must be one of"),
        (FEEDBACK, {"algo": "sac"}, "needs HarqGym/PowerContinuous-v0"),
        (
            CONTINUOUS,
            {"algo": "dqn", "env_kwargs": {**GIVEN, "peak_power": 40}},
            "needs discrete actions",
        ),
        (FEEDBACK, {"algo": "tabular", "env_kwargs": {"fading_bins": None}}, "needs quantized"),
        (FEEDBACK, {"settings": {"learning_rat": 1}}, "Did you mean 'learning_rate'"),
        (FEEDBACK, {"settings": {"gamma": 2}}, "gamma must"),
        (FEEDBACK, {"slots": 0}, "slots must"),
        (FEEDBACK, {"slots": 9000, "settings": {"total_slots": 9000}}, "give only one"),
        (FEEDBACK, {"settings": {"total_slots": 9000, "links": 512}}, "too few for one update"),
        (FEEDBACK, {"seed": -1}, "seed must"),
    ],
)
def test_bad_calls_are_named(env_id, options, cause):
    with pytest.raises(ValueError, match=cause):
        train(env_id, **options)


# This empties the solvers' caches, so it comes last.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "env_id", "transmitter"),
    [
        ("tabular", POWER, {"powers": [0, 5, 20]}),
        ("ppo", FEEDBACK, {"powers": [0, 20], "max_outage": 0.9}),
        ("dqn", PROTOCOL, {"powers": [0, 20]}),
        ("tabular", CONTINUOUS, {"peak_power": 40}),
        ("a2c", CONTINUOUS, {"peak_power": 40}),
        ("sac", CONTINUOUS, {"peak_power": 40}),
    ],
)
def test_a_learner_never_calls_a_solver(algo, env_id, transmitter):
    """With nothing to derive, no code of the baselines runs but that which assembles a task."""
    for name, module in list(sys.modules.items()):
        if name.startswith("harq_gym.baselines"):
            for value in vars(module).values():  # A cached answer would run no code.
                getattr(value, "cache_clear", lambda: None)()
    modules = set()
    sys.setprofile(lambda frame, *_: modules.add(frame.f_globals.get("__name__") or ""))
    try:
        brief(env_id, algo, 512, settings=SMALL, **GIVEN, **transmitter)
    finally:
        sys.setprofile(None)
    ran = {name.rpartition(".")[2] for name in modules if name.startswith("harq_gym.baselines")}
    assert {"defaults"} <= ran <= {"defaults", "_factories", "problem"}
