"""`train` and `resume`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from harq_gym import _checks
from harq_gym._storage import PathLike, versions
from harq_gym.agents._algorithms import make_learner
from harq_gym.agents._calibration import calibrate
from harq_gym.agents._monitor import monitoring
from harq_gym.agents._tilt import TiltedPolicies
from harq_gym.agents.agent import Agent
from harq_gym.agents.settings import ALGORITHMS, check_fit, resolve
from harq_gym.baselines import make_task
from harq_gym.budget import BudgetController
from harq_gym.policy import TablePolicy
from harq_gym.rollout import stream_seed
from harq_gym.task import Task


def train(
    env_id: str,
    algo: str = "ppo",
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    *,
    slots: int | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
    tensorboard: PathLike | None = None,
) -> Agent:
    """Learn a policy from play alone, with dual ascent on the price, and fit it to the budget.

    Args:
        env_id: Any id of this package.
        algo: ``"tabular"``, ``"ppo"``, ``"dqn"``, ``"a2c"`` or ``"sac"``.
        seed: Decides the whole run.
        env_kwargs: The keywords of ``gym.make``.
        slots: How many slots to learn from, over all links. It is rounded up to whole updates.
        settings: Overrides of `default_settings`. ``{"total_slots": n}``, in place of `slots`,
            holds learning and calibration together to n slots, and scales the rest to suit.
        progress: Whether to show a progress bar.
        tensorboard: A folder in which to log the learning curve.
    """
    algo, seed = _checks.choice("algo", algo, ALGORITHMS), _checks.integer("seed", seed, 0)
    chosen = resolve(algo, {**(settings or {}), **({} if slots is None else {"slots": slots})})
    task = make_task(env_id, **(env_kwargs or {}))
    check_fit(algo, task)
    return _run(task, algo, seed, chosen, None, progress, tensorboard)


def resume(
    agent: Agent,
    slots: int | None = None,
    *,
    progress: bool = True,
    tensorboard: PathLike | None = None,
) -> Agent:
    """Return `agent` trained for `slots` more, from its weights and price, on new gains.

    The schedules of learning rate and exploration start again, and so does the replay memory.
    """
    if not isinstance(agent, Agent):
        raise ValueError("agent must be a trained or loaded run; a policy table cannot be resumed")
    settings = dict(agent.settings)
    if slots is not None:
        settings.pop("total_slots", None)
        settings["slots"] = slots
    chosen = resolve(agent.algo, settings)
    return _run(agent.task, agent.algo, agent.training_seed, chosen, agent, progress, tensorboard)


def _run(
    task: Task,
    algo: str,
    seed: int,
    settings: dict[str, Any],
    earlier: Agent | None,
    progress: bool,
    tensorboard: PathLike | None,
) -> Agent:
    stream = stream_seed(seed, "training", earlier.slots if earlier else 0)
    learner = make_learner(algo, task, settings, stream, earlier.weights if earlier else None)
    controller = BudgetController.for_task(task, settings["price_span"])
    curve: list[dict[str, float]] = []
    if earlier:
        controller, curve = replace(earlier.controller), list(earlier.curve)
    controller.window = max(settings["slots"] // settings["price_updates"], 1)

    title = f"{algo} on {task.env_id}" if progress else None
    with monitoring(task, learner, settings, controller, curve, seed, title, tensorboard) as meter:
        learner.learn(controller, meter, 0)
    policies = TiltedPolicies(task, learner)
    learned = curve[-1]["slots"] - (earlier.slots if earlier else 0)
    left = settings.get("total_slots", math.inf) - learned
    tilt, used = calibrate(policies, seed, settings["calibration_slots"], left)
    policy = policies(tilt)
    table = policy if isinstance(policy, TablePolicy) else None
    return Agent(
        task,
        algo,
        seed,
        settings,
        controller,
        curve,
        used,
        learner.weights(),
        tilt,
        table,
        versions(),
    )
