"""What the names in a sweep's ``algorithms`` stand for."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harq_gym import _checks
from harq_gym.agents import ALGORITHMS, train
from harq_gym.agents.settings import check_fit, check_installed, resolve
from harq_gym.baselines import optimal
from harq_gym.baselines.optimum import uncovered
from harq_gym.baselines.rules import cheapest_decoding
from harq_gym.benchmark import tuning
from harq_gym.benchmark._sweeps.shipping import Shipment
from harq_gym.benchmark._sweeps.user_code import seed_globally, seeded, subprocesses_allowed
from harq_gym.task import FEEDBACK, Task

_TUNED = {f"tuned-{algo}": algo for algo in ALGORITHMS if algo != "sac"}
BUILT_IN = (*ALGORITHMS, "threshold", "optimal", "retuned", *_TUNED)


@dataclass(frozen=True)
class Algorithm:
    """A way to get a policy for a task.

    Attributes:
        settings: Complete, so that a changed default changes the job's key.
        shipment, fingerprint: The code of a user's algorithm, and its digest.
    """

    name: str
    settings: dict[str, Any]
    shipment: Shipment | None = None
    fingerprint: str | None = None

    @classmethod
    def named(cls, name: object, given: Mapping[str, Any], folders: Sequence[Path]) -> Algorithm:
        """Check a name and its settings. A user's module is looked for in `folders` first."""
        if isinstance(name, str) and ":" in name:
            return cls._of_user(name, dict(given), folders)
        name = _checks.choice("algorithm (unless module:callable)", name, BUILT_IN)
        rest = dict(given)
        settings: dict[str, Any] = {}
        if name in ("retuned", *_TUNED):
            slots = rest.pop("trial_slots", tuning.TRIAL_SLOTS)
            settings["trial_slots"] = _checks.integer("trial_slots", slots, 100)
        if name in _TUNED:
            settings["history"] = _checks.integer("history", rest.pop("history", 0), 0, 32)
        if (learner := _TUNED.get(name, name)) in ALGORITHMS:
            settings["settings"] = resolve(learner, rest)
            check_installed(learner)
        else:
            _checks.known_keys(f"{name} setting", rest, settings)
        return cls(name, settings)

    @classmethod
    def _of_user(cls, name: str, settings: dict[str, Any], folders: Sequence[Path]) -> Algorithm:
        try:
            json.dumps(settings, allow_nan=False)
            shipment = Shipment.pack(name, folders)
            with shipment.opened() as target:
                fingerprint = shipment.fingerprint()
        except (Exception, SystemExit) as error:  # Importing runs the user's code.
            raise ValueError(f"cannot load {name}: {type(error).__name__}: {error}") from error
        if not callable(target) and (settings or not hasattr(target, "predict")):
            raise ValueError(
                f"{name} must be a function of (env_id, env_kwargs, seed) that returns a policy, "
                "or a policy with predict and no settings"
            )
        return cls(name, settings, shipment, fingerprint)

    def check_fit(self, task: Task) -> None:
        """Refuse a task that this algorithm cannot play."""
        reason = uncovered(task)
        if (learner := _TUNED.get(self.name, self.name)) in ALGORITHMS:
            check_fit(learner, task)
        if self.name == "optimal" and reason:
            raise ValueError(f"optimal cannot solve this task: {reason}")
        if self.name == "threshold" and task.env_id != FEEDBACK:
            raise ValueError(f"threshold plays {FEEDBACK} only")
        if "trial_slots" in self.settings and not self.shipment:
            tuning.tunable(task)
            if not reason:
                raise ValueError(
                    f"{self.name} changes the codebook, but this task is scored against the "
                    "optimum of its own; give the task codebook = 'best' instead"
                )

    @contextmanager
    def policy(self, task: Task, seed: int) -> Iterator[Any]:
        """Yield the policy. A user's code is importable, and globally seeded, inside the block."""
        if self.shipment is None:
            yield self._built_in(task, seed)
            return
        with seeded(seed), subprocesses_allowed(), self.shipment.opened() as target:
            seed_globally(seed)  # again, since libraries draw numbers only when first imported
            if hasattr(target, "predict") and not isinstance(target, type):
                yield target
            else:
                yield target(task.env_id, task.kwargs(spelled=False), seed, **self.settings)

    def _built_in(self, task: Task, seed: int) -> Any:
        name, env_id, kwargs = self.name, task.env_id, task.kwargs(spelled=False)
        if name == "threshold":
            return cheapest_decoding(task, first_level=1)
        if name == "optimal":
            return optimal(env_id, **kwargs)
        if name == "retuned":
            return tuning.retune(env_id, kwargs, seed, **self.settings)
        learn = tuning.train_tuned if name in _TUNED else train
        return learn(env_id, _TUNED.get(name, name), seed, kwargs, progress=False, **self.settings)
