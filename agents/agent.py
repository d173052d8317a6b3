"""A trained agent, and the learner that an algorithm's name stands for."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from harq_gym._storage import PathLike
from harq_gym._types import Array
from harq_gym.agents import _run_files
from harq_gym.agents.learner import Learner, LearnerPolicy, PowerBias
from harq_gym.agents.learning import learning
from harq_gym.agents.settings import PPO_LAGRANGIAN, PPO_MEMORY
from harq_gym.core.budget import BudgetController
from harq_gym.core.policy import NO_NETWORK, NO_TABLE, Policy, TaskPolicy, is_onnx
from harq_gym.core.rollout import stream_seed
from harq_gym.core.stored_task import task_body
from harq_gym.core.task import BaseTask


@dataclass(eq=False, repr=False)
class Agent(TaskPolicy):
    """What `train` returns. `predict` plays its greedy policy, fitted to the power budget.

    That of ``"ppo-lagrangian"`` is not calibrated, so it may spend more or less than the budget.

    Attributes:
        controller: The state of dual ascent, with the last prices.
        curve: The learning curve. Each point has the `slots` played so far, their total `bits`
            and `energy`, the `price`, and the greedy policy's `feasible_throughput` and `power`.
            Under a cap it also has the `outage` and the `outage_price`.
        calibration_slots: The slots that fitting it to the constraints played, beside `slots`.
        tilt: The power bias that calibration found.
        table: The policy as a table, if its observations are few enough.
        versions: The packages that it was trained with.
        interrupted_at: In a checkpoint, how many of its settings' `slots` it had played. Such an
            agent is not calibrated yet. None in a finished run.
        folder: Where it was loaded from, or where `train` saved it.
    """

    task: Any
    algo: str
    training_seed: int
    settings: dict[str, Any]
    controller: BudgetController
    curve: list[dict[str, float]]
    calibration_slots: int
    weights: dict[str, Array]
    tilt: PowerBias
    table: TaskPolicy | None
    versions: dict[str, str] = field(default_factory=dict)
    interrupted_at: int | None = None
    folder: Path | None = None

    def __repr__(self) -> str:
        slots = f"{self.slots:,} slots" + ("" if self.interrupted_at is None else ", unfinished")
        return f"Agent({self.algo} on {self.task}, {slots})"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the model, which is rebuilt from the weights."""
        return {
            name: value for name, value in vars(self).items() if name not in ("_learner", "policy")
        }

    @property
    def slots(self) -> int:
        """The slots that it learned from."""
        return int(self.curve[-1]["slots"])

    @property
    def price(self) -> float:
        """The price that dual ascent reached, in bits per channel use per unit of linear power."""
        return self.controller.price

    @property
    def aids(self) -> tuple[str, ...]:
        """Which of `harq_gym.agents.aids.AIDS` it had, for a benchmark's report."""
        if self.algo == PPO_LAGRANGIAN:
            return ()
        had = {
            "features": self.algo != "tabular" and "input_scaling" not in self.weights,
            "calibration": self.calibration_slots > 0,
            "price": self.task.price > 0,
            "hindsight": learning(self.task).trains_with_hindsight,
            "memory": self.algo == PPO_MEMORY,
        }
        return tuple(aid for aid, used in had.items() if used)

    @property
    def model(self) -> Any:
        """The Stable-Baselines3 model, or the tabular learner's array of action values.

        That array is in bits per channel use, of shape ``(*task.observer.sizes, choices)``.
        The choices are the levels, or on the continuous id the points of a grid.
        """
        return self._learner.model

    @cached_property
    def _learner(self) -> Learner:
        return make_learner(self.algo, self.task, self.settings, self.training_seed, self.weights)

    @cached_property
    def policy(self) -> TaskPolicy:
        """What `predict` calls. It needs torch only if there is no `table`."""
        return self.table or self._learner.policies()(self.tilt)

    def act(self, rows: Array) -> Array:
        return self.policy.act(rows)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the actions for one observation or a batch, and None or the next `state`.

        ``"ppo-memory"`` keeps its memory there, so pass it back in each slot. It begins afresh
        without one, and on the links where `episode_start` is true.
        """
        return self.policy.predict(observation, state, episode_start, deterministic)

    def seed(self, seed: int) -> None:
        self.policy.seed(seed)

    def transferred(self, task: BaseTask) -> Policy:
        """A network that scores each user alike can serve another number of them."""
        with suppress(ValueError):
            return super().transferred(task)
        try:
            return replace(self, task=task, table=None).policy
        except (RuntimeError, ValueError):  # The weights have another shape.
            return super().transferred(task)

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Store the whole run in a folder, for `load`."""
        body = {
            **task_body(self.task),
            "algo": self.algo,
            "seed": self.training_seed,
            "settings": self.settings,
            "controller": self.controller.state(),
            "curve": self.curve,
            "calibration_slots": self.calibration_slots,
            "tilt": self.tilt._asdict(),
            "policy": self.table and self.table.table_body(),
            "versions": self.versions,
        }
        if self.interrupted_at is not None:
            body["interrupted_at"] = self.interrupted_at
        return _run_files.write_run(Path(folder), body, self.weights, overwrite)

    def export(self, path: PathLike, overwrite: bool = False) -> Path:
        """Store the policy alone, in one file.

        A `path` that ends in ``.onnx`` gets a deep learner's network, with its features, masks and
        calibration. That needs the ``onnx`` extra. Any other gets a JSON table, for `load`.
        """
        why_no_onnx = self._why_no_onnx()
        if is_onnx(path):
            if why_no_onnx:
                raise ValueError(why_no_onnx)
            return self._export_onnx(Path(path), overwrite)
        advice = "keep the run's folder" if why_no_onnx else "export its network to a .onnx file"
        if self.algo in (PPO_LAGRANGIAN, PPO_MEMORY):
            raise ValueError(f"a {self.algo} run has no table to export; {advice}")
        if isinstance(self.policy, LearnerPolicy):
            raise ValueError(f"{NO_TABLE}; {advice}")
        return self.policy.export(path, overwrite)

    def _why_no_onnx(self) -> str | None:
        if self.algo == "tabular":
            return f"a tabular agent has no network: {NO_NETWORK}"
        space = self.task.observation_space()
        if space.shape is None:
            return f"ONNX export needs an observation that is one array; this task has {space}"
        return None

    def _export_onnx(self, path: Path, overwrite: bool) -> Path:
        from harq_gym.agents._export import export_policy

        export_policy(self.task, self.algo, self._learner, self.tilt, path, overwrite)
        return path


def make_learner(
    algo: str,
    task: BaseTask,
    settings: dict[str, Any],
    seed: int,
    weights: dict[str, Array] | None = None,
    stage: int = 0,
) -> Learner:
    """Return a learner, untrained or with stored `weights`. Only the deep ones import torch.

    `stage` is how many slots it has learned from already, so that a resumed run meets new gains.
    """
    if algo == PPO_LAGRANGIAN:
        from harq_gym.agents.lagrangian import LagrangianLearner

        return LagrangianLearner(task, settings, seed, weights, stage)
    stream = stream_seed(seed, "training", stage)
    if learner := learning(task).learner(algo, task, settings, stream, weights):
        return learner
    from harq_gym.agents._plain import PlainLearner

    return PlainLearner(algo, task, settings, stream, weights)
