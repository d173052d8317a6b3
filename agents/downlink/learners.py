"""What the downlink offers `train` and other learners. Importing this does not import torch."""

from typing import Any

from harq_gym._types import Array
from harq_gym.agents.learner import Learner
from harq_gym.agents.settings import PPO_MEMORY
from harq_gym.envs.downlink.task import DownlinkTask

_COMMON = {
    "hidden": [32, 32],
    "calibration_slots": 5_000_000,
    "curve_points": 8,
    "curve_slots": 50_000,
}
_POLICY_GRADIENT = {"learning_rate": 0.005, "gamma": 0.99, "gae_lambda": 0.7, "ent_coef": 0.03}
#: A discount undervalues a block that is meant for several attempts, so each is close to 1.
_BY_LEARNER: dict[str, dict[str, Any]] = {
    "ppo": _POLICY_GRADIENT | {"slots": 3_000_000, "links": 1024, "n_epochs": 1},
    PPO_MEMORY: _POLICY_GRADIENT
    | {
        "slots": 6_000_000,
        "links": 1024,
        "n_epochs": 1,
        "hidden": [64, 64],
        "learning_rate": 0.003,
    },
    "a2c": _POLICY_GRADIENT | {"slots": 3_000_000, "links": 128, "n_steps": 32},
    "dqn": {"slots": 1_000_000, "learning_rate": 0.003, "gamma": 0.98, "buffer_size": 200_000}
    | {"target_update_interval": 5000, "exploration_fraction": 0.5},
}
#: Ranking users takes more play and a wider network.
_RANKING = {"hidden": [64, 64], "learning_rate": 0.003, "gamma": 0.98, "ent_coef": 0.01}
_SEVERAL_USERS = {
    "ppo": _RANKING | {"slots": 4_000_000, "n_epochs": 2},
    PPO_MEMORY: _RANKING | {"slots": 16_000_000, "n_epochs": 2, "ent_coef": 0.02},
    "a2c": _RANKING,
}
#: On fast fading the best block is one for several attempts, which only wide exploration finds.
_ALWAYS_SENDS = {PPO_MEMORY: {"slots": 24_000_000, "links": 2048, "gamma": 1.0, "ent_coef": 0.1}}
#: The share of its links on which a range is at one of its ends, where a policy is weakest.
_ON_RANGES = {PPO_MEMORY: {"end_share": 0.3}}


def settings(algo: str, task: DownlinkTask) -> dict[str, Any]:
    """The defaults that differ from those in ``settings.toml``."""
    if algo not in _BY_LEARNER:
        return {}
    chosen = _COMMON | _BY_LEARNER[algo]
    if task.has_ranges:
        chosen |= _ON_RANGES.get(algo, {})
    if task.users > 1:
        return chosen | _SEVERAL_USERS.get(algo, {})
    if task.always_sends:
        return chosen | _ALWAYS_SENDS.get(algo, {})
    return chosen


def learner(
    algo: str,
    task: DownlinkTask,
    settings: dict[str, Any],
    seed: int,
    weights: dict[str, Array] | None,
) -> Learner:
    """An untrained learner, or one with stored `weights`."""
    from harq_gym.agents.downlink._transmitter import DeepTransmitter

    return DeepTransmitter(algo, task, settings, seed, weights)


def network(algo: str, task: DownlinkTask) -> tuple[Any, dict[str, Any]]:
    """The `policy` and `policy_kwargs` of a stock model. PPO and A2C also get our actor."""
    from harq_gym.agents.downlink._stock import SharedActorPolicy, UserFeatures

    has_actor = algo in ("ppo", "a2c")
    return SharedActorPolicy if has_actor else "MlpPolicy", {
        "features_extractor_class": UserFeatures,
        "features_extractor_kwargs": {"task": task, "facts": has_actor},
    }
