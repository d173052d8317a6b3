"""`train` and `resume`."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from harq_gym import _checks
from harq_gym._signals import deferred_stop
from harq_gym._storage import PathLike, versions
from harq_gym.agents._calibration import calibrate
from harq_gym.agents._checkpoints import RunFolder
from harq_gym.agents._monitor import Monitor, Probe
from harq_gym.agents.agent import Agent, make_learner
from harq_gym.agents.learner import Meter, PowerBias
from harq_gym.agents.settings import PPO_LAGRANGIAN, TRAINABLE, check_fit, resolve
from harq_gym.core.lookup import find_task
from harq_gym.core.rollout import stream_seed
from harq_gym.core.task import BaseTask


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
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Agent:
    """Learn a policy from play alone, and fit it to the power budget and any cap on outage.

    Args:
        env_id: Any id of this package, or of your own environment with the task interface.
        algo: ``"tabular"``, ``"ppo"``, ``"dqn"``, ``"a2c"`` or ``"sac"``. Or
            ``"ppo-memory"``, whose policy remembers its past observations. Or
            ``"ppo-lagrangian"``, which is plain PPO with dual ascent, and is not calibrated.
        seed: Decides the whole run.
        env_kwargs: The keywords of ``gym.make``.
        slots: How many slots to learn from, over all links. It is rounded up to whole updates,
            or by ``"ppo-lagrangian"`` down.
        settings: Overrides of `default_settings`. ``{"total_slots": n}``, in place of `slots`,
            holds learning and calibration together to n slots, and scales the rest to suit.
        progress: Whether to show a progress bar.
        tensorboard: A folder in which to log the learning curve.
        out: A folder in which to save the run and its table. Until then it holds a checkpoint,
            which is also written on Ctrl-C and SIGTERM, for ``resume(load(out), out=out)``. If
            the last save fails, a warning says so, and `Agent.folder` says where the run went.
        overwrite: Whether to replace a run that is in `out`.
    """
    algo = _checks.choice("algo", algo, TRAINABLE)
    seed = _checks.integer("seed", seed, 0)
    task = find_task(env_id, **(env_kwargs or {}))
    check_fit(algo, task)
    chosen = resolve(
        algo, {**(settings or {}), **({} if slots is None else {"slots": slots})}, task
    )
    run = _Run(task, algo, seed, chosen)
    folder = None if out is None else RunFolder(Path(out), overwrite, None)
    return run.complete(progress, tensorboard, folder)


def resume(
    agent: Agent,
    slots: int | None = None,
    *,
    progress: bool = True,
    tensorboard: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Agent:
    """Return `agent` trained further, from its weights and prices, on new gains.

    Without `slots`, a run that was interrupted goes on to its planned end, and a finished one
    trains for as long again. Otherwise it trains for `slots` more. Only the first of these keeps
    its place in the schedules of learning rate and exploration. The replay memory starts empty.
    The other arguments are those of `train`.
    """
    if not isinstance(agent, Agent):
        raise ValueError(
            "agent must be a trained or loaded run; a policy table or a protocol cannot be resumed"
        )
    settings = dict(agent.settings)
    played = agent.interrupted_at or 0
    if slots is not None:
        settings.pop("total_slots", None)
        settings["slots"] = slots
        played = 0
    settings = resolve(agent.algo, settings, agent.task)
    run = _Run(agent.task, agent.algo, agent.training_seed, settings, agent, played)
    folder = None if out is None else RunFolder(Path(out), overwrite, agent)
    return run.complete(progress, tensorboard, folder)


class _StoppedError(Exception):
    """Leaves a learner's loop between two steps."""


class _Run:
    """One stretch of training: from nothing, or from `earlier` with `played` slots of it done."""

    def __init__(
        self,
        task: BaseTask,
        algo: str,
        seed: int,
        settings: dict[str, Any],
        earlier: Agent | None = None,
        played: int = 0,
    ) -> None:
        self._task = task
        self._algo = algo
        self._seed = seed
        self._settings = settings
        stage = earlier.slots if earlier else 0
        weights = earlier.weights if earlier else None
        self._learner = make_learner(algo, task, settings, seed, weights, stage)
        if earlier:
            self._controller = replace(earlier.controller)
        else:
            self._controller = self._learner.first_controller(settings["price_span"])
        self._probe = None
        if algo != PPO_LAGRANGIAN:  # That moves its prices by its own play, after each rollout.
            self._controller.window = max(settings["slots"] // settings["price_updates"], 1)
            if task.caps:
                probed = earlier.calibration_slots if earlier and played else 0
                stream = stream_seed(seed, "calibration", 1 + stage)
                self._probe = Probe(task, self._learner, settings, self._controller, stream, probed)
        curve = list(earlier.curve) if earlier else []
        self._monitor = Monitor(
            task, self._learner, settings, self._controller, curve, seed, played, self._probe
        )

    def complete(
        self, progress: bool, tensorboard: PathLike | None, folder: RunFolder | None
    ) -> Agent:
        """Learn, calibrate, and save if there is a `folder`."""
        title = f"{self._algo} on {self._task.env_id}" if progress else None
        with self._monitor.showing(title, tensorboard):
            if folder:
                self._learn_with_checkpoints(folder)
            else:
                self._learn(self._monitor.meter)
        agent = replace(self._calibrated(self._snapshot()), interrupted_at=None)
        if folder:
            folder.finish(agent)
        return agent

    def _calibrated(self, agent: Agent) -> Agent:
        """`agent` with its power bias, and its table if it can have one."""
        if self._algo == PPO_LAGRANGIAN:
            return agent
        policies = self._learner.policies()
        spent = self._monitor.played + agent.calibration_slots
        left = self._settings.get("total_slots", math.inf) - spent
        bias, used = calibrate(policies, self._seed, self._settings["calibration_slots"], left)
        return replace(
            agent,
            calibration_slots=agent.calibration_slots + used,
            tilt=bias,
            table=policies(bias) if policies.tabulated else None,
        )

    def _learn(self, meter: Meter) -> None:
        if self._monitor.played < self._settings["slots"]:
            self._learner.learn(self._controller, meter, self._monitor.played)
        self._monitor.record()

    def _learn_with_checkpoints(self, folder: RunFolder) -> None:
        def meter(slots: int, bits: float, energy: float) -> float:
            done = self._monitor.meter(slots, bits, energy)
            if stopping():
                raise _StoppedError
            if folder.due:
                folder.checkpoint(self._snapshot)
            return done

        with deferred_stop() as stopping:
            with suppress(_StoppedError):
                self._learn(meter)
            if stopping():
                folder.stop(self._snapshot())
            else:
                folder.checkpoint(self._snapshot)  # A stop during calibration loses no learning.

    def _snapshot(self) -> Agent:
        """The run so far, not calibrated."""
        return Agent(
            task=self._task,
            algo=self._algo,
            training_seed=self._seed,
            settings=self._settings,
            controller=self._controller,
            curve=self._monitor.curve_until_now(),
            calibration_slots=self._probe.slots if self._probe else 0,
            weights=self._learner.weights(),
            tilt=PowerBias(),
            table=None,
            versions=versions(),
            interrupted_at=self._monitor.played,
        )
