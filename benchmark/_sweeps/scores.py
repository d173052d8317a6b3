"""From a stored job to its rows of scores and regret."""

from collections.abc import Mapping
from typing import Any

from harq_gym.benchmark._sweeps.jobs import CURVE_KEYS, Job
from harq_gym.benchmark._sweeps.references import Reference
from harq_gym.benchmark.evaluation import METRICS, SHARES
from harq_gym.benchmark.judging import Change, judging
from harq_gym.core.score import duty_cycle

#: One row of a table of results.
Line = dict[str, Any]
_WHO = ("task", "env_id", "algorithm", "seed")
#: A family fills in those of these that its tasks have.
_SETTINGS = ("snr_db", "combining", "max_attempts", "levels", "feedback_bits", "free_ack", "rate")
RUN_COLUMNS = (
    *_WHO,
    *_SETTINGS[:-1],
    *("score", "reference", "reference_kind"),
    *(f"{metric}{end}" for metric in METRICS for end in ("", "_low", "_high")),
    *("budget", "rate", "slots", "calibration_slots", "regret", "job"),
    *("total_slots", "adapts_rate", "deterministic", "max_outage", "cap_verdict"),
    *SHARES,
    *("monitored_slots", "aids", "effort", "changed", "held_to_limit"),
)
CURVE_COLUMNS = (*_WHO, *CURVE_KEYS, "score", "regret")


def regret(point: Mapping[str, float], reference: float, budget: float, pilots: float = 0) -> float:
    """The bits that training gave up against the reference, with overspending duty-cycled away."""
    power = point["energy"] / (point["slots"] or 1)
    return float(reference * point["slots"] - point["bits"] * duty_cycle(power, budget, pilots))


def tidy(job: Job, record: Mapping[str, Any], reference: Reference) -> tuple[Line, list[Line]]:
    """A job's row of results, and the rows of its learning curve."""
    task, scores, best = job.case.task, record["evaluation"], reference.value or None
    who = dict(
        zip(_WHO, (job.case.label(), job.case.env_id, job.algorithm.name, job.seed), strict=True)
    )
    curve = [
        {
            **who,
            **point,
            "slots": int(point["slots"]),
            "score": best and point["feasible_throughput"] / best,
            "regret": best and regret(point, best, task.budget, task.idle_cost),
        }
        for point in record["curve"]
    ]
    run = {
        **who,
        **dict.fromkeys(_SETTINGS),
        **record["columns"],
        "score": best and scores["feasible_throughput"] / best,
        "reference": reference.value,
        "reference_kind": reference.kind,
        "budget": task.budget,
        "slots": curve[-1]["slots"] if curve and "metered" not in record else record.get("slots"),
        "monitored_slots": record.get("monitored_slots"),
        "shipped": "shipped" in record,
        "aids": " ".join(record.get("aids", ["unknown"])),
        "effort": record.get("settings", {}).get("effort"),
        "changed": " ".join(_changed(job, record)),
        "calibration_slots": record["calibration_slots"],
        "regret": curve[-1]["regret"] if curve else None,
        "job": record.get("key", job.key),
        "total_slots": job.case.total_slots,
        "held_to_limit": job.held_to_limit,
        "deterministic": record.get("deterministic", True),
        "max_outage": task.stated_caps,
        "cap_verdict": scores.get("cap_verdict"),
    }
    for metric in METRICS:
        run[metric] = scores[metric]
        run[f"{metric}_low"], run[f"{metric}_high"] = scores["intervals"].get(metric, (None, None))
    run |= {name: scores.get(name) for name in SHARES} | {"details": scores.get("details", {})}
    return run, curve


def _changed(job: Job, record: Mapping[str, Any]) -> list[str]:
    """The keywords that the policy chose for itself. A shipped run keeps only their kind."""
    if "env_kwargs" in record:
        return list(judging(job.case.task).changes(job.case.task, record["env_kwargs"]))
    return [Change(record["change"]).name.lower()] if record["change"] else []
