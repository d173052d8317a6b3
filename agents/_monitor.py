"""What happens beside learning: the prices' schedule, the learning curve and the displays."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym import _extras
from harq_gym._progress import progress_bar
from harq_gym._storage import PathLike
from harq_gym.agents.learner import Learner
from harq_gym.core.budget import BudgetController
from harq_gym.core.playing import playing
from harq_gym.core.rollout import rollout_tally
from harq_gym.core.score import outage_with_pauses
from harq_gym.core.tally import Capped
from harq_gym.core.task import BaseTask

_TOTALS = ("slots", "bits", "energy")
#: A run's probes together play at most as many slots as this many trials of calibration.
_TRIALS = 5
#: Two prices that pull against each other need this much longer steps to settle within a run.
_PACE = 5
#: Calibration cannot trade one user's loss for another's, so training aims at this share of a cap.
_USER_AIM = 0.7
#: The `outage_step` of users' caps. With a longer one, their multipliers swing.
_USER_STEP = 0.25
#: Such short steps average out the noise of fewer trials.
_USER_TRIALS = 1


def _aim(cap: float, trial_slots: int) -> float:
    """An outage far enough under `cap` to leave calibration room for its sampling error."""
    error = 1 / math.sqrt(cap * 0.7 * trial_slots)  # A slot holds about 0.7 packets.
    return cap * min(max(0.97 - 2 * error, 0.5), 0.95)


class Probe:
    """Sets all of a controller's prices.

    Exploration alone loses more packets than a small cap allows, so the learner's own play would
    drive the outage price far too high.

    Attributes:
        slots: The slots that it has played, those before an interruption included.
    """

    def __init__(
        self,
        task: BaseTask,
        learner: Learner,
        settings: dict[str, Any],
        controller: BudgetController,
        seed: int,
        slots: int,
    ) -> None:
        self._learner = learner
        self._controller = controller
        self.slots = slots
        trials = _USER_TRIALS if task.user_caps else _TRIALS
        size = max(trials * settings["calibration_slots"] // settings["price_updates"], 1)
        links = min(max(size // 25, 1), 2048)
        self._steps = size // links
        self._size = size // links * links
        self._dual = replace(
            controller,
            step_size=min(_PACE * settings["price_step"], 1),
            outage_step=_USER_STEP if controller.user_caps else controller.outage_step,
            window=self._size,
            max_outage=task.max_outage and _aim(task.max_outage, settings["calibration_slots"]),
            user_caps=[
                replace(cap, max_outage=_USER_AIM * cap.max_outage) for cap in controller.user_caps
            ],
            spent=0.0,
            slots=0,
            packets=0,
            outages=0,
        )
        self._env = playing(task).vector(task, links)
        self._observation, _ = self._env.reset(seed=seed)
        self._state: Any = None
        self._starts = np.ones(links, dtype=bool)

    def update_prices(self) -> None:
        """Play the greedy policy for a while, and take one step of dual ascent."""
        policy = self._learner.policies().greedy(self._size)
        dual = self._dual
        infos = []
        for _ in range(self._steps):
            actions, self._state = policy.predict(self._observation, self._state, self._starts)
            self._observation, _, terminated, truncated, info = self._env.step(actions)
            self._starts = terminated | truncated
            infos.append(info)
        played = {key: np.array([info[key] for info in infos]) for key in ("cost", *dual.loss_keys)}
        dual.count(played["cost"])
        dual.reprice_losses(played)
        self._controller.price = dual.price
        self._controller.outage_price = dual.outage_price
        for cap, probed in zip(self._controller.user_caps, dual.user_caps, strict=True):
            cap.outage_price = probed.outage_price
        self.slots += self._size


class Monitor:
    """Follows one run, and appends to its `curve`. Nothing is chosen by the curve.

    Attributes:
        played: The slots of this run so far, those before an interruption included.
    """

    def __init__(
        self,
        task: BaseTask,
        learner: Learner,
        settings: dict[str, Any],
        controller: BudgetController,
        curve: list[dict[str, float]],
        seed: int,
        played: int,
        probe: Probe | None,
    ) -> None:
        self._task = task
        self._learner = learner
        self._settings = settings
        self._seed = seed
        self._controller = controller
        self.curve = curve
        self.played = played
        self._totals = {name: curve[-1][name] if curve else 0 for name in _TOTALS}
        points = settings["curve_points"]
        shares = [(point / points) ** 2 for point in range(points - 1, 0, -1)]
        self._due = [share for share in shares if share > played / settings["slots"]]
        self._probe = probe
        self._writer: Any = None
        self._advance: Callable[[float], None] = lambda slots: None

    @contextmanager
    def showing(self, title: str | None, tensorboard: PathLike | None) -> Iterator[None]:
        """Show a progress bar if there is a `title`, and write logs if there is a folder."""
        with ExitStack() as stack:
            if tensorboard is not None:
                with _extras.needs("tensorboard", "Writing TensorBoard logs"):
                    from tensorboard.summary import Writer
                self._writer = stack.enter_context(closing(Writer(str(tensorboard))))
            self._advance = stack.enter_context(progress_bar(title, self._settings["slots"]))
            self._advance(self.played)
            yield

    def meter(self, slots: int, bits: float, energy: float) -> float:
        """Count one step of all links. Return the share of the run that is done."""
        settings = self._settings
        for name, amount in zip(_TOTALS, (slots, float(bits), float(energy)), strict=True):
            self._totals[name] += amount
        self.played += slots
        done = float(self.played / settings["slots"])
        warm = done >= settings["price_warmup"]
        self._controller.step_size = settings["price_step"] if warm and not self._probe else 0.0
        if self._probe and warm and done < 1:
            interval = settings["slots"] / settings["price_updates"]
            if self.played // interval > (self.played - slots) // interval:
                self._probe.update_prices()
        if self._due and self._due[-1] <= done < 1:
            self._due = [share for share in self._due if share > done]
            self.record()
        self._advance(slots)
        return done

    def curve_until_now(self) -> list[dict[str, float]]:
        """The curve, with a last point for the present that `curve` itself does not keep."""
        if self.curve and self.curve[-1]["slots"] == self._totals["slots"]:
            return self.curve
        return [*self.curve, {**self._totals, **self._scores()}]

    def record(self) -> None:
        """Add a point for the present to `curve`."""
        self.curve = self.curve_until_now()
        for name, value in self.curve[-1].items():
            if self._writer is not None and name not in _TOTALS:
                self._writer.add_scalar(name, value, int(self._totals["slots"]))

    def _scores(self) -> dict[str, float]:
        task = self._task
        slots = self._settings["curve_slots"]
        links = min(max(slots // 100, 2), 2048)
        policies = self._learner.policies()
        warmup = max(task.warmup("tuning"), policies.settling_slots)
        steps = max(math.ceil(slots / links), task.packet_slots)
        policy = policies.greedy(slots)
        tally = rollout_tally(policy, task, self._seed, "monitoring", links, steps, warmup=warmup)
        sums = tally.total()
        caps = tally.capped()
        score = sums.feasible_throughput(task.budget, task.idle_cost)
        scores = {
            "price": self._controller.price,
            "feasible_throughput": 0.0 if any(map(self._is_clearly_missed, caps)) else score,
            "power": sums.power,
        }
        prices = {cap.user: cap.outage_price for cap in self._controller.user_caps}
        for capped in caps:
            if capped.user is None:
                scores |= {"outage_price": self._controller.outage_price, "outage": sums.outage}
            else:
                scores[f"user{capped.user}_outage_price"] = prices[capped.user]
                scores[f"user{capped.user}_outage"] = capped.sums.outage
        return scores

    def _is_clearly_missed(self, capped: Capped) -> bool:
        """A policy on the cap is over it in half of all trials, so only a clear miss counts."""
        sums = capped.sums
        surely_lost = sums.capped_outage * (1 - 2 / math.sqrt(sums.outages.sum() or 1))
        loss = outage_with_pauses(self._task, sums.power, surely_lost, capped.user)
        return bool(loss > capped.max_outage)
