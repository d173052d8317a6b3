"""Every name that `compare`, a sweep or the command line takes for an algorithm."""

from functools import cache
from typing import Literal

from harq_gym import _checks
from harq_gym.benchmark.recipes import ANY_TASK, Recipe, TunedRule
from harq_gym.benchmark.simple_rivals.recipes import SIMPLE_RIVALS
from harq_gym.core.lookup import families

Place = Literal["sweep", "compare"]
#: Names that keep the meaning that they were released with, where they were released.
RELEASED_NAMES: dict[Place, dict[str, str]] = {
    "sweep": {"threshold": "paper"},
    "compare": {
        "threshold": "tuned-threshold",
        "discovered": "discover",
        "discovered-adaptive": "discover-adaptive",
    },
}


@cache
def recipes() -> dict[str, Recipe]:
    """Each algorithm by its name. A family that lists no recipes gets one for each scheme."""
    found = [*ANY_TASK, *SIMPLE_RIVALS]
    for family in families():
        found += family.recipes() or [TunedRule(name, family=family) for name in family.schemes]
    return {recipe.name: recipe for recipe in found}


def recipe_named(
    name: object, place: Place, what: str = "algorithm", among: tuple[str, ...] | None = None
) -> Recipe:
    """The algorithm that `name` stands for in `place`. It must be one of `among`, if given."""
    name = RELEASED_NAMES[place].get(str(name).lower(), name)
    return recipes()[_checks.choice(what, name, tuple(recipes()) if among is None else among)]
