"""The exact optimum of one user with deadlines."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from harq_gym._types import Array, Ints
from harq_gym.baselines.downlink._budget_price import Mix, within_budget
from harq_gym.baselines.downlink._deadline_program import DeadlineProgram, Radio, too_large
from harq_gym.baselines.downlink._queue_chain import Traffic
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.score import duty_cycle
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.combining import required_snr
from harq_gym.phy.fading import Law

#: A duty cycle this near 1 comes from rounding, and is not reported.
_ROUNDING = 1e-6


class DeadlineOptimum(TaskPolicy):
    """The policy with the highest score on a task with deadlines, and its figures by analysis.

    Meeting the budget can take a mix of two policies. The mix is then the policy, so `predict`
    draws from it even with ``deterministic=True``, from its own seeded generator.

    Attributes:
        throughput: The score: bits per channel use, pauses included.
        power: Mean linear power, pauses included.
        outage: The share of packets that are lost, those that arrive in a pause too.
        duty_cycle: The share of time that the policy runs. It can be below 1 only if no power is 0.
        upper_bound: The Lagrangian bound on the score of any policy. Like the other figures, it is
            computed on a grid, and is good to about 0.1%.
        price: The budget's Lagrange multiplier.
    """

    task: DownlinkTask

    def __init__(self, task: DownlinkTask, program: DeadlineProgram, mix: Mix) -> None:
        self.task = task
        self._program = program
        self._policies = mix
        running = float(duty_cycle(mix.power, task.budget))
        self.duty_cycle = running if running < 1 - _ROUNDING else 1.0
        self.throughput = self.duty_cycle * mix.throughput
        self.power = self.duty_cycle * mix.power
        self.outage = max(1 - self.throughput / program.traffic.offered, 0.0)
        self.upper_bound = mix.bound
        self.price = mix.high_power.price
        self._actions = np.unique(task.powers, return_index=True)[1]
        keys = [
            self._key(sum(1 << age for age in queue.ages), queue.held, queue.attempts)
            for queue in program.queues
        ]
        self._queue_order = np.argsort(keys)
        self._keys = np.sort(keys)
        self.seed(0)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the actions for one observation or a batch, and a state to pass back.

        The state is None unless a block can hold several packets. It then keeps their ages, of
        which the observation shows only the greatest.
        """
        seen = self.task.observer.read(observation)
        program = self._program
        mix = self._policies
        ages = self._ages(seen, state)
        keys = self._key(ages, seen.block_packets[:, 0], seen.block_attempts[:, 0])
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        queue = self._queue_order[found]
        gain = seen.gain[:, 0]
        deficit = seen.needed_snr()[:, 0] / program.radio.theta

        plays_low = self._rng.random(len(queue)) < mix.share
        levels = np.empty_like(queue)
        for values, rows in ((mix.low_power, plays_low), (mix.high_power, ~plays_low)):
            if rows.any():
                levels[rows] = program.greedy(values, queue[rows], deficit[rows], gain[rows])
        actions = self._actions[levels].reshape(self.task.batch_shape(observation))
        return actions, ages if program.traffic.block_packets > 1 else None

    def _ages(self, seen: Reading, before: Ints | None) -> Ints:
        """The waiting packets as a number, whose bit n is set if one has the age n."""
        queued = seen.due[:, 0] @ (1 << np.arange(self._program.traffic.deadline)[::-1])
        held = seen.block_packets[:, 0]
        after_oldest = seen.block_age[:, 0] + 1
        if before is None:  # as if the block's packets had come in a row
            return np.asarray(queued | ((1 << held) - 1) << (after_oldest - held))
        return np.asarray(queued | (before << 1) & ((1 << after_oldest) - 1))

    def _key(self, ages: Any, held: Any, attempts: Any) -> Any:
        return (ages * (self.task.lifetime + 1) + held) * self.task.max_attempts + attempts

    def __repr__(self) -> str:
        return f"<optimum of {self.task}: throughput {self.throughput:.4f}>"


def why_no_optimum(task: DownlinkTask) -> str | None:
    """Why the solver's model does not describe `task`, or None if it does."""
    if task.has_ranges:
        return "its model has no range of gain_db, of the Doppler or of the load"
    needs = {
        "iid fading": isinstance(task.fading, Law),
        "one user": task.users == 1,
        "one rate": len(task.rates) == 1,
        "code='ideal'": task.code == "ideal",
        "cqi='exact'": task.cqi == "exact",
        "round_trip=1": task.round_trip == 1,
        "csi_error=0": not task.csi_error,
        "feedback_error=0": not task.feedback_error,
        "arrivals='bernoulli'": task.arrivals == "bernoulli",
        "a deadline": task.deadline is not None,
    }
    if unmet := [need for need, met in needs.items() if not met]:
        return f"on the downlink it needs {', '.join(unmet)}"
    return too_large(_traffic(task), task.combining)


def optimal(task: DownlinkTask) -> DeadlineOptimum:
    """Solve `task`, or say why not."""
    if reason := why_no_optimum(task):
        raise ValueError(f"optimal cannot solve this task: {reason}")
    best = DeadlineOptimum(task, *_solve(task))
    # Every packet that is not delivered is lost, so the highest score also has the least outage.
    if task.max_outage is not None and best.outage > task.max_outage:
        raise ValueError(
            f"max_outage={task.max_outage:g} cannot be met: the least outage possible within the "
            f"budget is {best.outage:.4g}. Lower the load, or allow more power or a later deadline"
        )
    return best


def _traffic(task: DownlinkTask) -> Traffic:
    assert isinstance(task.packet_size, float)
    block_packets = int(task.block_packets[0])
    (load,) = task.mean_loads
    return Traffic(load, task.packet_size, block_packets, task.lifetime, task.max_attempts)


@lru_cache(maxsize=16)
def _solve(task: DownlinkTask) -> tuple[DeadlineProgram, Mix]:
    assert isinstance(task.fading, Law)
    theta = required_snr(task.rates[0])
    radio = Radio(task.fading, task.mean_gains[0], np.unique(task.powers), theta, task.combining)
    program = DeadlineProgram(_traffic(task), radio)
    return program, within_budget(program, task.budget)
