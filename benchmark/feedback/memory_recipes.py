"""The references of the `memory` suite, for sweeps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from harq_gym import _checks
from harq_gym.baselines.feedback.prediction import why_no_prediction
from harq_gym.benchmark.feedback.memory_rules import fit_rule, quantized
from harq_gym.benchmark.recipes import Recipe, Settings
from harq_gym.core.policy import Policy

_SLOTS, _TAPS, _MOST_TAPS = 4_000_000, 24, 128
#: A twentieth of these fits the predictor, which must outlast the most taps and the longest delay.
_LEAST_SLOTS = 5000


@dataclass(frozen=True)
class _Rule(Recipe):
    predicts: bool

    def settings(self, given: Mapping[str, Any], total_slots: int | None, task: Any) -> Settings:
        _checks.known_keys(f"{self.name} setting", given, ["slots", *["taps"] * self.predicts])
        name, slots = "total_slots" if total_slots else "slots", given.get("slots", _SLOTS)
        settings = {"slots": _checks.integer(name, total_slots or slots, _LEAST_SLOTS)}
        if self.predicts:
            settings["taps"] = _checks.integer("taps", given.get("taps", _TAPS), 1, _MOST_TAPS)
        return settings

    def check_fit(self, task: Any) -> None:
        super().check_fit(task)
        if not quantized(task).fits_table():
            raise ValueError(f"{self.name} needs a table, and this task has too many observations")
        if self.predicts and (reason := why_no_prediction(task)):
            raise ValueError(f"{self.name} cannot follow the gain: {reason}")

    def policy(self, task: Any, seed: int, settings: Settings) -> Policy:
        return fit_rule(task, seed, **settings)


MEMORY_RECIPES = (_Rule("memoryless", predicts=False), _Rule("predictor", predicts=True))
