"""What the names in a sweep's ``algorithms`` stand for."""

from __future__ import annotations

import inspect
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from harq_gym import _checks
from harq_gym.agents.aids import AIDS, seen_aids
from harq_gym.benchmark._global_state import seed_globally
from harq_gym.benchmark._sweeps.user_code import UserCode, seeded, subprocesses_allowed
from harq_gym.benchmark.recipes import Recipe, Settings
from harq_gym.benchmark.registry import recipe_named
from harq_gym.core.task import BaseTask


@dataclass(frozen=True)
class Algorithm:
    """A way to get a policy for a task.

    Attributes:
        settings: Complete once it is `fitted`, so that a changed default changes the job's key.
        given: The settings that the sweep names.
        code, fingerprint: The code of a user's algorithm, and its digest.
        takes_limit: Whether a user's function has a ``total_slots`` keyword. None for a policy.
    """

    name: str
    settings: Settings
    given: Settings = field(default_factory=dict)
    code: UserCode | None = None
    fingerprint: str | None = None
    takes_limit: bool | None = None

    @classmethod
    def named(cls, name: object, given: Mapping[str, Any], folders: Sequence[Path]) -> Algorithm:
        """Check a name. A user's module is looked for in `folders` first."""
        if isinstance(name, str) and ":" in name:
            return cls._of_user(name, dict(given), folders)
        recipe_named(name, "sweep", "algorithm (unless module:callable)")
        return cls(str(name), {}, dict(given))

    @property
    def recipe(self) -> Recipe:
        """What the name stands for, unless it is a user's."""
        return recipe_named(self.name, "sweep")

    @classmethod
    def _of_user(cls, name: str, settings: Settings, folders: Sequence[Path]) -> Algorithm:
        try:
            json.dumps(settings, allow_nan=False)
            code = UserCode.pack(name, folders)
            with code.opened() as target:
                fingerprint = code.fingerprint()
        except (Exception, SystemExit) as error:  # Importing runs the user's code.
            raise ValueError(f"cannot load {name}: {type(error).__name__}: {error}") from error
        if settings if _is_policy(target) else not callable(target):
            raise ValueError(
                f"{name} must be a function of (env_id, env_kwargs, seed) that returns a policy, "
                "or a policy with predict and no settings"
            )
        takes_limit = None if _is_policy(target) else _takes(target, "total_slots")
        return cls(name, settings, settings, code, fingerprint, takes_limit)

    @property
    def adapts_rate(self) -> bool:
        """Whether it is known, before it runs, to have a choice of rate."""
        return self.code is None and self.recipe.adapts_rate

    def aids_of(self, policy: object) -> list[str]:
        """The help that the policy had, by its own word or else as far as can be seen."""
        aids = getattr(policy, "aids", None)
        if aids is None:
            aids = self.recipe.aids if self.code is None else seen_aids(policy)
        return [_checks.choice("each of a policy's aids", aid, AIDS) for aid in aids]

    def agrees_with(self, earlier: Settings) -> bool:
        """Whether another release's settings are these, but for defaults that it did not have."""
        ours, theirs = self.settings, earlier
        if self.code is None:
            ours, theirs = ({**s, **s.get("settings", {}), "settings": 0} for s in (ours, theirs))
        return all(ours.get(key) == theirs.get(key) for key in {*theirs, *self.given})

    def fitted(self, task: BaseTask, keywords: Settings, total_slots: int | None) -> Algorithm:
        """The algorithm as it plays the task of these `keywords`, or an error if it cannot."""
        limit = {"total_slots": total_slots} if total_slots else {}
        if self.code is None:
            recipe = self.recipe
            recipe.check_fit(task)
            settings = recipe.settings(self.given, total_slots, task) | recipe.held(keywords)
        elif limit and self.takes_limit is False:
            raise ValueError(f"{self.name} must take the keyword total_slots, and keep to it")
        else:
            settings = self.settings | limit if self.takes_limit else self.settings
        return replace(self, settings=settings, given=self.given | limit)

    @contextmanager
    def policy(self, task: BaseTask, seed: int) -> Iterator[Any]:
        """Yield the policy. A user's code is importable, and globally seeded, inside the block."""
        if self.code is None:
            yield self.recipe.policy(task, seed, self.settings)
            return
        with seeded(seed), subprocesses_allowed(), self.code.opened() as target:
            seed_globally(seed)  # again, since libraries draw numbers only when first imported
            if _is_policy(target):
                yield target
            else:
                yield target(task.env_id, task.kwargs(spelled=False), seed, **self.settings)


def _is_policy(target: object) -> bool:
    return hasattr(target, "predict") and not isinstance(target, type)


def _takes(function: Any, keyword: str) -> bool:
    try:
        inspect.signature(function).bind_partial(**{keyword: 0})
    except (TypeError, ValueError):
        return False
    return True
