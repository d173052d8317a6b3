"""The main job: set a learned policy beside the optimum and the standard schemes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from harq_gym import _checks
from harq_gym._storage import PathLike
from harq_gym.agents import ALGORITHMS
from harq_gym.agents.settings import check_installed, resolve
from harq_gym.benchmark._figures.bars import comparison_figure
from harq_gym.benchmark.contest import Comparison, contest
from harq_gym.benchmark.recipes import checked_effort
from harq_gym.benchmark.registry import recipe_named
from harq_gym.benchmark.rows import Row, comparison_bytes, read_comparison
from harq_gym.core.lookup import DEFAULT_ID, family_of, spelled_out

__all__ = ["SCHEMES", "Row", "compare", "comparison_bytes", "comparison_figure", "read_comparison"]

#: The feedback family's protocols that a comparison can fit, under their first names.
SCHEMES = (
    *("threshold", "ack-nack", "power-ladder", "discovered"),
    *("rate-ladder", "cqi", "discovered-adaptive"),
)


def compare(
    snr_db: float | None = None,
    combining: str | None = None,
    max_attempts: int | None = None,
    levels: int | None = None,
    *,
    env_id: str = DEFAULT_ID,
    fading: object = None,
    algo: str = "ppo",
    seed: int = 0,
    slots: int | None = None,
    evaluation_slots: int | None = None,
    progress: bool = True,
    schemes: Sequence[str] = (),
    effort: float = 1.0,
    workers: int | None = None,
    keep: PathLike | None = None,
    **link: Any,
) -> list[Row]:
    """Make a learned policy, `schemes` and the family's references on one link, and score them.

    On the feedback ids those are the paper's protocol and, on the ideal link with iid fading,
    classical HARQ and a searched codebook. No policy has met the gains that it is scored on. Of
    a trace, those are the last 30%.

    Args:
        snr_db, combining, max_attempts, levels, fading, link: The link, as for ``gym.make``.
            None leaves the id's default.
        env_id: The id whose family and defaults are compared.
        algo: The learner.
        seed: Decides training, tuning and evaluation.
        slots: How many slots `algo` learns from. The default is its own.
        evaluation_slots: How many slots each policy is scored on. The default is the family's.
        progress: Whether to show a progress bar.
        schemes: Names of the registry. One that does not apply to the link gets a `Row.note`.
        effort: Scales the simulation that `tune` and `discover` spend.
        workers: Processes. The default is one for each core.
        keep: A folder that keeps each finished row, so that the same call resumes.

    Returns:
        The rows with a fixed rate, and then those that adapt it. A bound ends its group.
    """
    algo, seed = _checks.choice("algo", algo, ALGORITHMS), _checks.integer("seed", seed, 0)
    resolve(algo, {} if slots is None else {"slots": slots})
    check_installed(algo)
    harq = {"combining": combining, "max_attempts": max_attempts, "levels": levels}
    named = {"snr_db": snr_db, "fading": fading, **harq}
    shared = comparison_on(env_id, {k: v for k, v in named.items() if v is not None} | link)
    scored = shared.evaluation_slots if evaluation_slots is None else evaluation_slots
    _checks.integer("evaluation_slots", scored, 100)
    schemes, effort = checked_schemes(schemes, shared.schemes), checked_effort(effort)
    contenders = shared.contenders(algo, seed, slots, schemes, effort)
    folder = None if keep is None else Path(keep)
    return shared.completed(contest(contenders, seed, scored, workers, progress, folder))


def comparison_class(env_id: str) -> type[Comparison]:
    """How the family of `env_id` is compared."""
    found: type[Comparison] | None = family_of(env_id).comparison()
    if found is None:
        raise ValueError(f"{env_id} offers no rules to compare; rank algorithms on it in a sweep")
    return found


def comparison_on(env_id: str, keywords: Mapping[str, Any]) -> Comparison:
    """The comparison on ``gym.make(env_id, **keywords)``."""
    return comparison_class(env_id)(*spelled_out(env_id, keywords))


def checked_schemes(schemes: Sequence[str], known: tuple[str, ...]) -> list[str]:
    """The registry's names for `schemes`, without repeats. Each must be one of `known`."""
    names = [schemes] if isinstance(schemes, str) else schemes
    return list(
        dict.fromkeys(recipe_named(name, "compare", "scheme", known).name for name in names)
    )
