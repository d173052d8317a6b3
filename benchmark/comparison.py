"""The main job: set learned policies beside the paper's protocol and the standard schemes."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from harq_gym import _checks, _storage
from harq_gym._storage import PathLike
from harq_gym.agents import ALGORITHMS
from harq_gym.agents.settings import check_fit, check_installed, resolve
from harq_gym.baselines import solve
from harq_gym.benchmark._figures.bars import comparison_figure
from harq_gym.benchmark.contest import Row, contest
from harq_gym.benchmark.feedback._contenders import FITTED, Link

__all__ = ["SCHEMES", "Row", "compare", "comparison_bytes", "comparison_figure", "read_comparison"]

#: The protocols that a comparison can fit by simulation.
SCHEMES = tuple(FITTED)
_KIND, _VERSION = "comparison", 2


def compare(
    snr_db: float = 10.0,
    combining: str = "inr",
    max_attempts: int = 2,
    levels: int = 2,
    *,
    fading: object = "rayleigh",
    algo: str = "ppo",
    seed: int = 0,
    slots: int | None = None,
    evaluation_slots: int = 16_000_000,
    progress: bool = True,
    schemes: Sequence[str] = (),
    effort: float = 1.0,
    workers: int | None = None,
    **link: Any,
) -> list[Row]:
    """Make the paper's protocol, learned policies and `schemes` on one link, and score them.

    On the ideal link with iid fading there are also classical HARQ and a searched codebook.
    No policy has met the gains that it is scored on. Of a trace, those are the last 30%.

    Args:
        snr_db, combining, max_attempts, levels, fading, link: The link, as for ``gym.make``.
        algo: The learner that picks symbols for a codebook on ``Feedback-v0``.
        seed: Decides training, tuning and evaluation.
        slots: How many slots `algo` learns from. The default is its own.
        evaluation_slots: How many slots each policy is scored on.
        progress: Whether to show a progress bar.
        schemes: Any of `SCHEMES`. One that does not apply to the link gets a `Row.note`.
        effort: Scales the simulation that `tune` and `discover` spend.
        workers: Processes. The default is one for each core.

    Returns:
        The rows with a fixed rate, and then those that adapt it. A bound ends its group.
    """
    algo, seed = _checks.choice("algo", algo, ALGORITHMS), _checks.integer("seed", seed, 0)
    resolve(algo, {} if slots is None else {"slots": slots})
    check_installed(algo)
    _checks.integer("evaluation_slots", evaluation_slots, 100)
    schemes = checked_schemes(schemes, effort)
    size = {"combining": combining, "max_attempts": max_attempts, "levels": levels}
    shared = Link({"snr_db": snr_db, **size, "fading": fading, **link})
    check_fit(algo, shared.task)

    contenders = shared.codebooks(algo, seed, slots)
    contenders += [shared.fitted(scheme, seed, effort) for scheme in schemes]
    scored = dict(contest(contenders, seed, evaluation_slots, workers, progress))
    rows = [scored[index] for index in range(len(contenders))]
    if shared.is_ideal:
        limit = solve("ergodic", snr_db, fading=shared.test_fading).throughput
        name, snr = "Water-filling limit", shared.task.snr_db
        rows.append(Row(name, snr, "any", "full CSI", math.inf, limit, adaptive_rate=True))
    else:
        rows += filter(None, map(shared.bound, {row.adaptive_rate for row in rows}))
    return sorted(rows, key=lambda row: row.adaptive_rate)


def checked_schemes(schemes: Sequence[str], effort: float) -> list[str]:
    """Refuse an unknown scheme or a bad effort before any work, and drop repeats."""
    _checks.number("effort", effort, 0, above=True)
    names = [schemes] if isinstance(schemes, str) else schemes
    return list(dict.fromkeys(_checks.choice("scheme", name, SCHEMES) for name in names))


def comparison_bytes(settings: dict[str, Any], rows: Sequence[Row]) -> bytes:
    """The content of a ``compare.json``."""
    body = {"settings": settings, "rows": [row.to_dict() for row in rows]}
    return _storage.document_bytes(_KIND, _VERSION, {**body, "versions": _storage.versions()})


def read_comparison(path: PathLike) -> tuple[dict[str, Any], list[Row]]:
    """Return the settings and rows in a ``compare.json``, or in the one in the folder `path`."""
    path = Path(path)
    body = _storage.read_document(path / "compare.json" if path.is_dir() else path, _KIND, _VERSION)
    return body["settings"], [Row.from_dict(row) for row in body["rows"]]
