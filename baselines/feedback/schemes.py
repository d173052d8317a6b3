"""`solve`: the paper's schemes by name."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec

from harq_gym import _checks, limits
from harq_gym.baselines.feedback._design import paper_codebooks
from harq_gym.baselines.feedback._design import search as _search
from harq_gym.baselines.feedback._solvers.best_receiver import TableSolver
from harq_gym.baselines.feedback._solvers.perfect_csi import PerfectCsiPolicy, perfect_csi
from harq_gym.baselines.feedback._solvers.problem import Design, Problem, warn_unless
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.ergodic import ergodic_capacity
from harq_gym.baselines.feedback.optimum import describe, solvable_law
from harq_gym.baselines.feedback.outage import outage_capacity
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.baselines.feedback.solution import Solution
from harq_gym.envs.feedback.task import CONTINUOUS, FEEDBACK, as_max_outage, budget_of
from harq_gym.phy.combining import as_combining
from harq_gym.phy.fading import as_process

P = ParamSpec("P")
#: Each scheme's default (max_attempts, levels).
SCHEMES = {
    "ergodic": (math.inf, math.inf),
    "outage": (1, 2),
    "classical": (2, 2),
    "threshold": (2, 2),
    "perfect-csi": (2, math.inf),
    "best-codebook": (2, 2),
}
_DESIGNERS: dict[str, Callable[[Problem], Design]] = {
    "outage": paper_codebooks.outage_design,
    "classical": paper_codebooks.classical_design,
    "threshold": paper_codebooks.threshold_design,
    "best-codebook": _search.best_design,
}


def _ideal_link_only(function: Callable[P, Solution]) -> Callable[P, Solution]:
    """Answer an unknown keyword, which is often an impairment, with the reason and the nearest."""
    accepted = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> Solution:
        _checks.known_keys("argument of solve, which covers the ideal link only:", kwargs, accepted)
        return function(*args, **kwargs)

    return checked


@_ideal_link_only
def solve(
    scheme: str,
    snr_db: float = 10.0,
    combining: str = "inr",
    max_attempts: float | None = None,
    levels: float | None = None,
    *,
    fading: object = "rayleigh",
    rate: float | None = None,
    peak_power: float | None = None,
    max_outage: float | None = None,
) -> Solution:
    """Optimise a scheme on the ideal link with iid fading.

    An optimiser that stops early issues a `ConvergenceWarning` and sets ``converged`` to false.
    ``"best-codebook"`` is never below the threshold, classical or outage scheme.

    Args:
        scheme: One of

            - ``"ergodic"``: endless packets (Theorem 4), by default with water-filling;
            - ``"outage"``: one attempt (Theorem 6);
            - ``"classical"``: ACK/NACK, with one power for each attempt;
            - ``"threshold"``: the paper's protocol (Theorem 8);
            - ``"perfect-csi"``: causal power control (Proposition 9);
            - ``"best-codebook"``: a searched codebook with its best receiver.
        snr_db: The budget on mean power, over unit noise.
        combining: ``"alo"``, ``"rtd"`` or ``"inr"``.
        max_attempts: M, or ``math.inf`` where the scheme has that limit.
        levels: F, or ``math.inf`` likewise.
        fading: Any iid value of the environments' ``fading=``.
        rate: Fixes the rate, which is otherwise optimised.
        peak_power: Limits each power of a classical, threshold or searched codebook.
        max_outage: The largest share of packets that may be lost. Every scheme but ``"ergodic"``
            and ``"outage"`` takes it.

    Raises:
        ValueError: If no powers within the budget meet `max_outage` at the given `rate`. The
            message, and the error's ``least``, give the least outage found.

    >>> round(solve("threshold", snr_db=10, max_attempts=2, levels=2).throughput, 3)
    2.078
    >>> round(solve("classical", snr_db=10, max_outage=0.01).throughput, 3)
    1.361
    """
    scheme = _checks.choice("scheme", scheme, SCHEMES)
    attempts, width = _size(scheme, max_attempts, levels)
    law = solvable_law(as_process(fading))
    budget = budget_of(snr_db)
    rule = as_combining(combining)
    if rate is not None:
        rate = _checks.number("rate", rate, limits.MIN_RATE, limits.MAX_RATE)
    if peak_power is not None:
        peak_power = _checks.number("peak_power", peak_power, 0, limits.MAX_POWER, above=True)
        if scheme == "outage" or math.inf in (attempts, width):
            raise ValueError(
                "peak_power applies to classical, threshold and best-codebook with finite levels"
            )
    if max_outage is not None:
        max_outage = as_max_outage(max_outage)
        if scheme == "outage" or attempts == math.inf:
            raise ValueError(
                "max_outage applies to classical, threshold, best-codebook and perfect-csi, "
                "with finite max_attempts. For one attempt, give them max_attempts=1"
            )

    if attempts == math.inf:
        if rule.name != "inr" or rate is not None:
            raise ValueError("ergodic capacity is the limit of combining='inr', and takes no rate")
        capacity = ergodic_capacity(law, budget, width)
        solution = Solution(
            scheme,
            float(snr_db),
            rule.name,
            attempts,
            width,
            capacity.throughput,
            budget,
            powers=(capacity.powers,) if capacity.powers else (),
            thresholds=(capacity.thresholds,),
            converged=capacity.converged,
        )
    else:
        peak = peak_power or math.inf
        problem = Problem(law, budget, rule, int(attempts), 0, rate, peak, max_outage)
        link = {"snr_db": snr_db, "combining": combining, "max_attempts": attempts, "fading": law}
        link["max_outage"] = max_outage
        if width == math.inf:
            solution = _unlimited_feedback(scheme, problem, link)
        else:
            design = _DESIGNERS[scheme](replace(problem, levels=int(width)))
            solution = _played(scheme, design, problem, {**link, "peak_power": peak_power})
    warn_unless(solution.converged, f"{scheme} at {snr_db:g} dB")
    return solution


def _size(scheme: str, max_attempts: float | None, levels: float | None) -> tuple[float, float]:
    """Check (M, F) against what the scheme allows."""
    default_attempts, default_levels = SCHEMES[scheme]
    attempts = default_attempts if max_attempts is None else max_attempts
    width = default_levels if levels is None else levels
    if scheme in ("ergodic", "outage") and attempts != default_attempts:
        raise ValueError(f"max_attempts must be {default_attempts} for {scheme}; got {attempts!r}")
    if scheme == "perfect-csi" and width != math.inf:
        raise ValueError(f"levels must be inf for perfect-csi; got {width!r}")
    if attempts != math.inf or scheme not in ("ergodic", "perfect-csi"):
        attempts = _checks.integer("max_attempts", attempts, 1, limits.MAX_ATTEMPTS)
    if width != math.inf or scheme == "classical":
        width = _checks.integer("levels", width, 1, limits.MAX_LEVELS)
    return attempts, width


def _played(scheme: str, design: Design, problem: Problem, link: dict[str, Any]) -> Solution:
    codebook = design.codebook
    task = make_task(FEEDBACK, **link, rate=design.rate, powers=codebook.powers, ends=codebook.ends)
    if design.rule == "best-response":
        policy, totals, _ = TableSolver(task, problem.law).best_policy()
    else:
        policy = cheapest_decoding(task, int(design.rule == "paper"))
        totals = design.totals
    return describe(scheme, policy, totals, design.converged)


def _unlimited_feedback(scheme: str, problem: Problem, link: dict[str, Any]) -> Solution:
    """Every scheme that quantizes the gain tends to Proposition 9."""
    thresholds: tuple[tuple[float, ...], ...] = ()
    if problem.max_attempts == 1 and problem.max_outage is None:  # truncated channel inversion
        inversion = outage_capacity(problem.law, problem.budget, math.inf, problem.rate)
        problem = replace(problem, rate=inversion.rate)
        thresholds = (inversion.thresholds,)
    best = perfect_csi(problem)
    task = make_task(
        CONTINUOUS,
        **link,
        rate=best.rate,
        peak_power=best.peak_power,
        price=best.price,
        fading_bins=None,
        info_bins=None,
    )
    solution = describe(scheme, PerfectCsiPolicy(task, best), best.totals, best.converged)
    return replace(solution, thresholds=thresholds)
