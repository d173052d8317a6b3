"""What an algorithm's name stands for: one of our recipes, or a user's own code."""

from __future__ import annotations

import inspect
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal
from uuid import uuid4

from harq_gym import _checks
from harq_gym._storage import digest
from harq_gym.agents.aids import AIDS, UNDECLARED, seen_aids
from harq_gym.baselines import Rule
from harq_gym.benchmark._global_state import seed_globally
from harq_gym.benchmark._sweeps.user_code import UserCode, seeded, subprocesses_allowed
from harq_gym.benchmark.recipes import ANY_TASK, NoLimitError, Recipe, Request, Settings, tuned_rule
from harq_gym.core.lookup import families, family_of
from harq_gym.core.task import BaseTask

#: A name that a sweep was released with, and keeps.
_RELEASED_NAMES = {"threshold": "paper"}


@cache
def recipes() -> dict[str, Recipe]:
    """Our algorithms by name. A family that lists no recipes gets one for each of its schemes."""
    found = list(ANY_TASK)
    for family in families():
        own = family.recipes() or [
            tuned_rule(name, name, partial(family.check_scheme, name)) for name in family.schemes
        ]
        found += [replace(recipe, family=type(family)) for recipe in own]
    return {recipe.name: recipe for recipe in found}


@dataclass(frozen=True)
class Algorithm:
    """A way to get a policy for a task. It has a `recipe` or a user's `code`.

    Attributes:
        settings: Complete once it is `fitted`, so that a changed default changes the job's key.
        given: The settings that the sweep names.
        fingerprint: A digest of a user's code, which goes into the job's key.
        kind: What `code` holds: a function that returns a policy, a policy, or a `Rule` to tune.
        takes_limit: Whether that function has a ``total_slots`` keyword.
        is_reference: Whether it plays as much as it likes on a task with a limit.
    """

    name: str
    settings: Settings
    given: Settings = field(default_factory=dict)
    recipe: Recipe | None = None
    code: UserCode | None = None
    fingerprint: str | None = None
    kind: Literal["function", "policy", "rule"] | None = None
    takes_limit: bool = False
    is_reference: bool = False

    @classmethod
    def named(
        cls,
        name: object,
        given: Mapping[str, Any],
        folders: Sequence[Path],
        what: str = "algorithm",
    ) -> Algorithm:
        """Check a name, which an error calls a `what`. A user's module may be in `folders`."""
        if isinstance(name, str) and ":" in name:
            return cls._of_user(name, dict(given), folders)
        if _is_rule(name):
            return cls._of_class(name, dict(given))
        meant = _RELEASED_NAMES.get(str(name).lower(), name)
        try:
            known = _checks.choice(what, meant, recipes())
        except ValueError as error:
            raise ValueError(f"{error} Your own is written module:name.") from None
        return cls(str(name).lower(), {}, dict(given), recipes()[known])

    @classmethod
    def _of_user(cls, name: str, settings: Settings, folders: Sequence[Path]) -> Algorithm:
        try:
            json.dumps(settings, allow_nan=False)
            code = UserCode.pack(name, folders)
            with code.opened() as target:
                fingerprint = code.fingerprint()
        except (Exception, SystemExit) as error:  # Importing runs the user's code.
            raise ValueError(f"cannot load {name}: {type(error).__name__}: {error}") from error
        if _is_rule(target) and code.module == "__main__":
            return cls._of_class(target, settings)  # A worker cannot import the script.

        own = cls(name, settings, settings, code=code, fingerprint=fingerprint)
        is_policy = hasattr(target, "predict") and not isinstance(target, type)
        if _is_rule(target):
            return replace(own, kind="rule")
        if is_policy and not settings:
            return replace(own, kind="policy")
        if callable(target) and not is_policy:
            return replace(own, kind="function", takes_limit=_takes(target, "total_slots"))
        raise ValueError(
            f"{name} must be a function of (env_id, env_kwargs, seed) that returns a policy, "
            "a subclass of Rule, or a policy with predict and no settings"
        )

    @classmethod
    def _of_class(cls, rule: Any, given: Settings) -> Algorithm:
        """A rule that was given as its class, which then travels in the job's pickle."""
        name = f"{rule.__module__}:{rule.__qualname__}"
        try:
            source = inspect.getsource(inspect.getmodule(rule) or rule)
        except (OSError, TypeError):  # It was typed at a prompt, so no stored job can be trusted.
            source = uuid4().hex
        recipe = _rule_recipe(name, rule)
        return cls(name, {}, given, recipe, fingerprint=digest(source), kind="rule")

    @property
    def is_users(self) -> bool:
        return self.kind is not None

    @property
    def has_effort(self) -> bool:
        """Whether it is a search with the setting ``effort``."""
        return self.kind == "rule" or bool(self.recipe and self.recipe.has_effort)

    @property
    def adapts_rate(self) -> bool:
        """Whether it is known, before it runs, to have a choice of rate."""
        return bool(self.recipe and self.recipe.adapts_rate)

    def aids_of(self, policy: object) -> list[str]:
        """The help that the policy had, by its own word or else as far as can be seen."""
        aids = getattr(policy, "aids", None)
        if aids is None and self.recipe:
            aids = self.recipe.aids
        if aids is None:
            aids = [] if self.kind == "rule" else seen_aids(policy)
        return [_checks.choice("each of a policy's aids", aid, (*AIDS, UNDECLARED)) for aid in aids]

    def agrees_with(self, earlier: Settings) -> bool:
        """Whether another release's settings are these, but for defaults that it did not have."""
        ours = self.settings
        theirs = earlier
        if not self.is_users:  # A learner's own settings are one level down.
            ours, theirs = ({**s, **s.get("settings", {}), "settings": 0} for s in (ours, theirs))
        return all(ours.get(key) == theirs.get(key) for key in {*theirs, *self.given})

    def fitted(self, task: BaseTask, keywords: Settings, total_slots: int | None) -> Algorithm:
        """The algorithm as it plays the task of these `keywords`, or an error if it cannot."""
        request = Request(self.name, task, self.given, total_slots, keywords)
        limit = {"total_slots": total_slots} if total_slots else {}
        if self.recipe:
            settings = self.recipe.settings(request)
        elif self.code and self.kind == "rule":
            with self.code.opened() as rule:
                settings = _rule_recipe(self.name, rule).settings(request)
        elif limit and self.kind == "function" and not self.takes_limit:
            raise NoLimitError(f"{self.name} must take the keyword total_slots, and keep to it")
        else:
            settings = self.settings | limit if self.takes_limit else self.settings
        return replace(self, settings=settings, given=self.given | limit)

    def as_reference(self, task: BaseTask, keywords: Settings) -> Algorithm:
        """`fitted` with no limit, so that one job serves every length."""
        return replace(self.fitted(task, keywords, None), is_reference=True)

    @contextmanager
    def policy(self, task: BaseTask, seed: int) -> Iterator[Any]:
        """Yield the policy. A user's code is importable, and globally seeded, inside the block."""
        if self.recipe:
            yield self.recipe.make(task, seed, **self.settings)
            return
        assert self.code
        with seeded(seed), subprocesses_allowed(), self.code.opened() as target:
            seed_globally(seed)  # again, since libraries draw numbers only when first imported
            if self.kind == "rule":
                yield _rule_recipe(self.name, target).make(task, seed, **self.settings)
            elif self.kind == "function":
                yield target(task.env_id, task.kwargs(spelled=False), seed, **self.settings)
            else:
                yield target


def _is_rule(target: object) -> bool:
    return isinstance(target, type) and issubclass(target, Rule)


def _rule_recipe(name: str, rule: type[Rule]) -> Recipe:
    return replace(tuned_rule(name, rule, rule.checked), family=type(family_of(rule.home)))


def _takes(function: Any, keyword: str) -> bool:
    try:
        inspect.signature(function).bind_partial(**{keyword: 0})
    except (TypeError, ValueError):
        return False
    return True
