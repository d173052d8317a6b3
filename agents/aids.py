"""The help that our learners have, for a learner from elsewhere to use too.

| aid | in one line |
|---|---|
| features | ``PPO(env=env, **network(env))``, or the torch module ``features(env)`` |
| calibration | ``policy = calibrated(model, env_id, env_kwargs, seed)`` |
| price | ``Budget(env)``, which starts at ``env.unwrapped.task.price`` |
| hindsight | ``env = HindsightEnv(env_id, num_envs)``, on the downlink |
| memory | ``PPO("MlpPolicy", with_memory(env))``, or the torch module ``memory(env)`` |
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from harq_gym import _checks, _extras
from harq_gym._types import Array, Floats
from harq_gym.agents._calibration import calibrate
from harq_gym.agents.learner import Chooser, LearnerPolicy, Policies, PowerBias
from harq_gym.agents.learning import learning
from harq_gym.core.lookup import find_task, task_of
from harq_gym.core.playing import playing
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.rollout import stream_seed
from harq_gym.core.task import BaseTask

#: A network that suits the task, a last fit to the constraints, a start near the best price,
#: what past slots tell a critic, and a whitened memory of past observations.
AIDS = ("features", "calibration", "price", "hindsight", "memory")
#: It stands among the aids of a policy that does not say which it had.
UNDECLARED = "undeclared"
#: Calibration's slots are shared among about this many trials.
_TRIALS = 10
_PROBE_LINKS = 8


def network(env: Any, algo: str = "ppo") -> dict[str, Any]:
    """The `policy` and `policy_kwargs` that give a Stable-Baselines3 model our features.

    On ``PowerContinuous-v0``, PPO and A2C also get our actor, which knows the decoding threshold.

    Args:
        env: An environment of any form.
        algo: ``"ppo"``, ``"a2c"``, ``"dqn"`` or ``"sac"``.
    """
    task = task_of(env)
    algo = _checks.choice("algo", algo, ("ppo", "a2c", "dqn", "sac"))
    if (offered := learning(task).network(algo, task)) is None:
        raise ValueError(f"{task.env_id} offers no features")
    return {"policy": offered[0], "policy_kwargs": offered[1]}


def features(env: Any) -> Any:
    """Our features as a torch module, from a batch of observations to `features_dim` numbers."""
    options = network(env, "dqn")["policy_kwargs"]
    space = task_of(env).observation_space()
    return options["features_extractor_class"](space, **options["features_extractor_kwargs"])


def memory(env: Any, seed: int = 0, slots: int = 20_000) -> Any:
    """The memory of ``"ppo-memory"`` as a torch module, which has nothing left to learn.

    ``longer, state = module(observations, state)`` takes a float32 batch of flat observations,
    and appends `added` values to each. A state of zeros, of shape (batch, `state_size`), begins
    an episode.

    Args:
        env: An environment of any form. Only its task is read.
        seed, slots: Of the random play that fits the whitening, so the same ones give the same
            memory. The slots count toward a sweep's ``total_slots``.
    """
    with _extras.needs("train", "Our memory for another model"):
        from harq_gym.agents._memory import Memory, fit_by_play

    task = task_of(env)
    stream = stream_seed(_checks.integer("seed", seed, 0), "training")
    module = Memory(learning(task).signals(task))
    fit_by_play(module, task, stream, _checks.integer("slots", slots, 100))
    return module


def with_memory(env: Any, seed: int = 0, slots: int = 20_000) -> Any:
    """A Stable-Baselines3 vector environment, with `memory` added to its observations.

    `evaluate` plays a model that was trained on it behind the same memory. Put it inside any
    wrapper that changes observations, such as ``VecNormalize``.
    """
    with _extras.needs("train", "Our memory for another model"):
        from stable_baselines3.common.vec_env import VecEnv

        from harq_gym.agents.vec_memory import VecMemory

    if not isinstance(env, VecEnv):
        raise ValueError(
            f"with_memory needs a Stable-Baselines3 VecEnv; got {type(env).__name__}. "
            "For another library, use the torch module memory(env)"
        )
    task = task_of(env)
    if env.observation_space != task.observation_space() or hasattr(env, "obs_rms"):
        raise ValueError("with_memory must be inside any wrapper that changes observations")
    return VecMemory(env, task, memory(env, seed, slots))


def calibrated(
    model: Any,
    env_id: str,
    env_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    slots: int = 2_000_000,
) -> TaskPolicy:
    """Fit a trained policy with discrete actions to the budget and to any cap on outage.

    Its scores get a bias against power, by an amount that is found by play.

    Args:
        model: A Stable-Baselines3 model that takes the task's own observations, or a function
            from a batch of them to action values or logits of shape (batch, actions).
        env_id, env_kwargs: The task.
        seed: Picks the channels.
        slots: The most that is played. It counts toward a sweep's ``total_slots``.
    """
    task = find_task(env_id, **(env_kwargs or {}))
    slots = _checks.integer("slots", slots, 100)
    chooser = _OwnModel(model, task, _checks.integer("seed", seed, 0), slots // _TRIALS)
    left = slots - chooser.probed_slots
    bias, played = calibrate(_OwnModelPolicies(chooser), seed, left // _TRIALS, left)
    return _Calibrated(chooser, bias, chooser.probed_slots + played)


def seen_aids(policy: object) -> list[str]:
    """For a policy that does not tell: the aids that show in it, and then `UNDECLARED`."""
    module: Any = getattr(policy, "policy", policy)
    parts = module.modules() if hasattr(module, "state_dict") else []
    seen = []
    if any(type(part).__module__.startswith("harq_gym.") for part in parts):
        seen.append("features")
    if _has_our_memory(policy):
        seen.append("memory")
    return [*seen, UNDECLARED]


def _has_our_memory(policy: object) -> bool:
    """Whether it is a Stable-Baselines3 model whose environment came from `with_memory`."""
    wrapper = sys.modules.get("harq_gym.agents.vec_memory")
    env = getattr(policy, "env", None)
    while wrapper and hasattr(env, "venv"):
        if isinstance(env, wrapper.VecMemory):
            return True
        env = getattr(env, "venv", None)
    return False


class _OwnModel(Chooser):
    """It chooses from the observations themselves, and not from the task's rows."""

    def __init__(self, model: Any, task: BaseTask, seed: int, probe_slots: int) -> None:
        space = task.action_space()
        if not isinstance(space, gym.spaces.Discrete) or space.start:
            raise ValueError(f"calibrated needs discrete actions from 0; {task.env_id} has {space}")
        self.task = task
        self.model = model
        self._scores = _scorer(model)
        self._actions = int(space.n)
        self.probed_slots = 0
        self._costs = learning(task).action_costs(task) or self._measured_costs(seed, probe_slots)

    def choose(self, rows: Array, bias: float) -> Array:
        scores = np.asarray(self._scores(rows), dtype=float)
        if scores.shape[1:] != (self._actions,):
            raise ValueError(f"model must give {self._actions} scores a row; got {scores.shape}")
        return np.asarray((scores - bias * self._costs(rows)).argmax(axis=1))

    def _measured_costs(self, seed: int, slots: int) -> Callable[[Array], Floats]:
        """Each action's mean cost in random play, as a share of the highest."""
        env = playing(self.task).vector(self.task, _PROBE_LINKS)
        env.reset(seed=stream_seed(seed, "calibration", stage=1))
        shape = (slots // _PROBE_LINKS, _PROBE_LINKS)
        actions = np.random.default_rng(seed).integers(self._actions, size=shape)
        costs = np.ravel([env.step(step)[4]["cost"] for step in actions])
        totals, counts = (np.bincount(actions.ravel(), w, self._actions) for w in (costs, None))
        self.probed_slots = actions.size
        means = totals / np.maximum(counts, 1)
        return lambda observations: means / (means.max() or 1)


def _scorer(model: Any) -> Callable[[Any], Any]:
    if not hasattr(model, "policy"):
        if not callable(model):
            raise ValueError(
                f"model must be a model or a function of observations; got {model!r:.60}"
            )
        return lambda observations: model(observations).tolist()  # A tensor may hold a gradient.
    if _has_our_memory(model):
        raise ValueError("calibrated cannot carry a memory from slot to slot; train 'ppo-memory'")
    if model.get_vec_normalize_env() is not None:
        raise ValueError("the model is under VecNormalize; pass a function that normalizes first")

    def scores(observations: Any) -> Any:
        tensor = model.policy.obs_to_tensor(observations)[0]
        if hasattr(model.policy, "q_net"):
            return model.policy.q_net(tensor).detach()
        return model.policy.get_distribution(tensor).distribution.logits.detach()

    return scores


class _OwnModelPolicies(Policies):
    learner: _OwnModel

    def __call__(self, bias: PowerBias) -> TaskPolicy:
        return _Calibrated(self.learner, bias)


class _Calibrated(LearnerPolicy):
    def __init__(self, chooser: _OwnModel, bias: PowerBias, calibration_slots: int = 0) -> None:
        super().__init__(chooser, bias)
        self.calibration_slots = calibration_slots
        self.curve = getattr(chooser.model, "curve", ())
        self.aids = (*getattr(chooser.model, "aids", seen_aids(chooser.model)), "calibration")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        if self.task.batch_shape(observation):
            return self.act(observation), None
        space = self.task.observation_space()
        empty: Any = create_empty_array(space, 1)
        batch: Any = concatenate(space, [observation], empty)
        return self.act(batch)[0], None
