"""What happens beside learning: the price's schedule, the learning curve and the displays."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from harq_gym import _extras
from harq_gym._progress import progress_bar
from harq_gym._storage import PathLike
from harq_gym.agents._learner import Learner, Meter
from harq_gym.agents._tilt import LearnerPolicy, Tilt, TiltedPolicies
from harq_gym.budget import BudgetController
from harq_gym.rollout import rollout
from harq_gym.score import feasible_throughput
from harq_gym.task import Task


@contextmanager
def monitoring(
    task: Task,
    learner: Learner,
    settings: dict[str, Any],
    controller: BudgetController,
    curve: list[dict[str, float]],
    seed: int,
    title: str | None,
    tensorboard: PathLike | None,
) -> Iterator[Meter]:
    """Yield the meter for one run, which appends to `curve`. Nothing is chosen by the curve."""
    totals = {name: curve[-1][name] if curve else 0 for name in ("slots", "bits", "energy")}
    start, points = totals["slots"], settings["curve_points"]
    due = [(point / points) ** 2 for point in range(points - 1, 0, -1)]
    writer = None

    def record() -> None:
        links = min(max(settings["curve_slots"] // 100, 2), 2048)
        steps = math.ceil(settings["curve_slots"] / links)
        policies = TiltedPolicies(task, learner)
        worth_a_table = policies.cells < settings["curve_slots"]
        policy = policies(Tilt()) if worth_a_table else LearnerPolicy(task, learner, Tilt())
        sums = rollout(policy, task, seed, "monitoring", links, steps)
        # A policy on the cap is over it in half of all trials, so only a clear miss counts.
        surely_lost = (sums.outages.sum() - 2 * math.sqrt(sums.outages.sum())) / sums.packets.sum()
        score = feasible_throughput(task, sums.throughput, sums.power, surely_lost)
        scores = {
            "price": controller.price,
            "feasible_throughput": float(score),
            "power": sums.power,
        }
        if task.max_outage is not None:
            scores |= {"outage_price": controller.outage_price, "outage": sums.outage}
        curve.append({**totals, **scores})
        if writer is not None:
            for name, value in scores.items():
                writer.add_scalar(name, value, int(totals["slots"]))

    def meter(slots: int, bits: float, energy: float) -> float:
        totals["slots"] += slots
        totals["bits"] += float(bits)
        totals["energy"] += float(energy)
        done = float((totals["slots"] - start) / settings["slots"])
        controller.step_size = settings["price_step"] if done >= settings["price_warmup"] else 0.0
        if due and due[-1] <= done < 1:
            due[:] = [share for share in due if share > done]
            record()
        advance(slots)
        return done

    with ExitStack() as stack:
        if tensorboard is not None:
            with _extras.needs("tensorboard", "Writing TensorBoard logs"):
                from tensorboard.summary import Writer
            writer = stack.enter_context(closing(Writer(str(tensorboard))))
        advance = stack.enter_context(progress_bar(title, settings["slots"]))
        yield meter
        record()
