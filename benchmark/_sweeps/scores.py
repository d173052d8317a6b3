"""From a stored job to its rows of scores and regret."""

import math
from collections.abc import Mapping
from typing import Any

from harq_gym.benchmark._sweeps.jobs import CURVE_KEYS, Job
from harq_gym.benchmark._sweeps.references import Reference
from harq_gym.benchmark.evaluation import METRICS
from harq_gym.benchmark.feedback._redesign import adapts_rate
from harq_gym.core.score import duty_cycle
from harq_gym.envs.feedback.protocol import as_protocol

Row = dict[str, Any]
_WHO = ("task", "env_id", "algorithm", "seed")
RUN_COLUMNS = (
    *_WHO,
    *("snr_db", "combining", "max_attempts", "levels", "feedback_bits", "free_ack"),
    *("score", "reference", "reference_kind"),
    *(f"{metric}{end}" for metric in METRICS for end in ("", "_low", "_high")),
    *("budget", "rate", "slots", "calibration_slots", "regret", "job"),
    *("total_slots", "adapts_rate", "deterministic", "max_outage", "cap_verdict"),
)
CURVE_COLUMNS = (*_WHO, *CURVE_KEYS, "score", "regret")


def regret(point: Mapping[str, float], reference: float, budget: float, pilots: float = 0) -> float:
    """The bits that training gave up against the reference, with overspending duty-cycled away."""
    power = point["energy"] / (point["slots"] or 1)
    return float(reference * point["slots"] - point["bits"] * duty_cycle(power, budget, pilots))


def tidy(job: Job, record: Mapping[str, Any], reference: Reference) -> tuple[Row, list[Row]]:
    """A job's row of results, and the rows of its learning curve."""
    task, scores, best = job.case.task, record["evaluation"], reference.value or None
    played, pilots = record["env_kwargs"], task.impairments.pilot_cost(task.budget)
    who = dict(
        zip(_WHO, (job.case.label(), job.case.env_id, job.algorithm.name, job.seed), strict=True)
    )
    curve = [
        {
            **who,
            **point,
            "slots": int(point["slots"]),
            "score": best and point["feasible_throughput"] / best,
            "regret": best and regret(point, best, task.budget, pilots),
        }
        for point in record["curve"]
    ]
    run = {
        **who,
        "snr_db": task.snr_db,
        "combining": task.combining.name,
        "max_attempts": task.max_attempts,
        "levels": task.levels if task.actions.discrete else "inf",
        "feedback_bits": math.log2(task.levels) if task.actions.discrete else "inf",
        "free_ack": task.free_ack,
        "score": best and scores["feasible_throughput"] / best,
        "reference": reference.value,
        "reference_kind": reference.kind,
        "budget": task.budget,
        "rate": played.get("rate") or as_protocol(played["protocol"]).fixed_rate,
        "slots": curve[-1]["slots"] if curve else record.get("slots"),
        "calibration_slots": record["calibration_slots"],
        "regret": curve[-1]["regret"] if curve else None,
        "job": record.get("key", job.key),
        "total_slots": job.case.total_slots,
        "adapts_rate": adapts_rate(played),
        "deterministic": record.get("deterministic", True),
        "max_outage": task.max_outage,
        "cap_verdict": scores.get("cap_verdict"),
    }
    for metric in METRICS:
        run[metric] = scores[metric]
        run[f"{metric}_low"], run[f"{metric}_high"] = scores["intervals"][metric]
    return run, curve
