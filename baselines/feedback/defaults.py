"""Turn the keywords of ``gym.make`` into a task, deriving whatever is not given."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal, Unpack

import numpy as np

from harq_gym import _checks, limits
from harq_gym.baselines.feedback._design import paper_codebooks
from harq_gym.baselines.feedback._design import search as _search
from harq_gym.baselines.feedback._design.fixed_powers import rate_for
from harq_gym.baselines.feedback._design.power_levels import fitted_ladder
from harq_gym.baselines.feedback._markov.price import LEAST_ELASTICITY, protocol_price
from harq_gym.baselines.feedback._solvers.best_receiver import TableSolver
from harq_gym.baselines.feedback._solvers.perfect_csi import perfect_csi
from harq_gym.baselines.feedback._solvers.problem import (
    Design,
    OutageCapError,
    Problem,
    warn_unless,
)
from harq_gym.envs.feedback.codebook import Codebook, as_ends, as_powers, free_ack_ends
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import TaskSettings, named_keywords
from harq_gym.envs.feedback.protocol import Protocol, as_protocol
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.task import (
    CONTINUOUS,
    DEFAULT_INFO_BINS,
    FEEDBACK,
    POWER,
    PROTOCOL,
    Task,
    as_env_id,
    as_max_outage,
    budget_of,
    default_fading_bins,
)
from harq_gym.phy.codes.modulation import MODULATIONS
from harq_gym.phy.combining import as_combining
from harq_gym.phy.fading import Law, Rayleigh, as_process

_DESIGNERS: dict[str, Callable[[Problem], Design]] = {
    "threshold": paper_codebooks.threshold_design,
    "classical": paper_codebooks.classical_design,
    "best": _search.best_design,
}
#: A derived rate is at most this share of a constellation's bits, where its curve flattens.
_USABLE_BITS = 0.8


@named_keywords
def make_task(env_id: str, **settings: Unpack[TaskSettings]) -> Task:
    """Return the task of ``gym.make(env_id, ...)``. Derived values are deterministic and cached.

    The settings are below, and ``docs/environments.md`` gives their defaults.

    Args:
        env_id: One of the four ids, or a scenario, whose keywords `settings` override.
        snr_db: The budget on mean power, over unit noise.
        combining: ``"alo"`` (``"type-i"``), ``"rtd"`` (``"chase"``) or ``"inr"`` (``"ir"``).
        max_attempts: The most slots that a packet gets, M. The default is 2.
        levels: The number of feedback symbols, F. The default is 2, or 32 on ``Power-v0``.
        rate: Bits per channel use of one packet.
        powers: Linear powers by (attempt, level), or one row for every attempt.
        ends: Whether each (attempt, level) ends the packet, on ``Feedback-v0``.
        codebook: ``"threshold"``, ``"classical"`` or ``"best"``, on ``Feedback-v0``.
        protocol: A `harq_gym.Protocol` or a dict of its tables, on ``Protocol-v0``. The default
            is the codebook that ``Feedback-v0`` would have with the same keywords.
        max_outage: The largest share of packets that may be lost. A derived rate or codebook
            meets it on the ideal link with iid fading.
        peak_power: The most that one slot may send. It is the top of a continuous action.
        price: The reward's charge for power. The default is the budget's Lagrange multiplier.
        outage_penalty: Taken from the reward for each lost packet.
        fading: A `harq_gym.phy.fading` model, its spelling, or a frozen SciPy distribution.
        fading_bins: Bins of the scaled gain. None leaves it unquantized.
        info_bins: Bins of accumulated information, "decoded" included. None likewise.
        observation: ``"box"`` or ``"discrete"``.
        history: How many earlier slots' gains the observation also shows.
        csi_error, ...: The fields of `harq_gym.envs.feedback.impairments.Impairments`, which
            ``docs/links.md`` explains with their units.

    >>> round(make_task("HarqGym/Feedback-v0", snr_db=10).rate, 2)
    3.82
    """
    env_id = as_env_id(env_id)
    if env_id in SCENARIOS:
        return _resolve(FEEDBACK, **{**SCENARIOS[env_id], **settings})
    if env_id == PROTOCOL and settings.get("code_deficit", True) is False:
        raise ValueError(f"code_deficit cannot be switched off on {PROTOCOL}")
    return _resolve(env_id, **settings)


def _resolve(
    env_id: str,
    *,
    snr_db: float = 10.0,
    combining: str = "inr",
    max_attempts: int | None = None,
    levels: int | None = None,
    rate: float | None = None,
    powers: object = None,
    ends: object = None,
    codebook: str | None = None,
    protocol: object = None,
    peak_power: float | None = None,
    max_outage: float | None = None,
    price: float | None = None,
    outage_penalty: float = 0.0,
    fading: object = "rayleigh",
    fading_bins: int | Literal["auto"] | None = "auto",
    info_bins: int | Literal["auto"] | None = "auto",
    observation: str = "box",
    history: int = 0,
    **impairments: Any,
) -> Task:
    budget, link = budget_of(snr_db), Impairments(**impairments)
    _refuse_conflicts(
        env_id, levels=levels, powers=powers, ends=ends, codebook=codebook, protocol=protocol
    )
    process = as_process(fading)
    if rate is not None:
        rate = _checks.number("rate", rate, limits.MIN_RATE, limits.MAX_RATE)
    elif link.bler is not None and protocol is None:
        raise ValueError("rate must be given with bler, since a table describes one code")
    if peak_power is not None:
        peak_power = _checks.number("peak_power", peak_power, 0, limits.MAX_POWER, above=True)
    if link.pilot_cost(budget) >= budget:
        raise ValueError(f"pilot_fraction × pilot_power must be below the budget of {budget:g}")
    settings: dict[str, Any] = {
        "price": 0.0 if price is None else _checks.number("price", price, 0),
        "outage_penalty": _checks.number("outage_penalty", outage_penalty, 0),
        "fading_bins": _bins("fading_bins", fading_bins, 1, limits.MAX_FADING_BINS),
        "info_bins": _bins("info_bins", info_bins, 2, limits.MAX_INFO_BINS),
        "observation": _checks.choice("observation", observation, ("box", "discrete")),
        "history": _checks.integer("history", history, 0, limits.MAX_HISTORY),
        "max_outage": None if max_outage is None else as_max_outage(max_outage),
        "fading": process,
        "impairments": link,
    }

    attempts, width = _shape(env_id, max_attempts, levels, powers, ends)
    law, rule = process.marginal or Rayleigh(), as_combining(combining)
    if protocol is not None:
        given = _agreeing(as_protocol(protocol), rate, None if levels is None else width)
        settings = _with_bins(settings, given)
        task = Task(
            env_id, float(snr_db), rule, attempts, 0, None, peak_power, protocol=given, **settings
        )
        task.observer  # noqa: B018  Building it checks the bins against the tables.
        return task if price is not None else replace(task, price=protocol_price(task, law))

    cap = settings["max_outage"]
    problem = Problem(law, budget, rule, attempts, width, rate, peak_power or math.inf, cap)
    derived = _derive(env_id, problem, powers, ends, codebook)
    usable = _USABLE_BITS * MODULATIONS[link.modulation].bits_per_symbol
    if rate is None and derived[0] > usable:
        derived = _derive(env_id, replace(problem, rate=usable), powers, ends, codebook)
    rate, table, peak = derived
    task = Task(
        FEEDBACK if env_id == PROTOCOL else env_id,
        float(snr_db),
        rule,
        attempts,
        rate,
        table,
        peak_power or peak,
        **_with_bins(settings, table),
    )
    task.observer  # noqa: B018
    if price is None:
        task = replace(task, price=_default_price(task, law))
    if env_id == PROTOCOL and table:
        converted = Protocol.from_codebook(table, rate)
        return replace(task, env_id=PROTOCOL, codebook=None, protocol=converted)
    return task


def _with_bins(settings: dict[str, Any], tables: Codebook | Protocol | None) -> dict[str, Any]:
    defaults = {"fading_bins": default_fading_bins(tables), "info_bins": DEFAULT_INFO_BINS}
    return settings | {name: bins for name, bins in defaults.items() if settings[name] == "auto"}


def _agreeing(protocol: Protocol, rate: float | None, levels: int | None) -> Protocol:
    """Refuse a `rate` or `levels` that the protocol would overrule."""
    if levels not in (None, protocol.levels):
        raise ValueError(f"levels is {levels}, and protocol has {protocol.levels} columns")
    if rate not in (None, protocol.fixed_rate):
        raise ValueError(f"rate is {rate:g}, and protocol sets its own; leave rate out")
    return protocol


def _default_price(task: Task, law: Law) -> float:
    ideal = replace(task, fading=law, impairments=Impairments(), observation="box", history=0)
    if not task.actions.discrete:  # Each bin is a level. Finer ones are slow, and move it by 0.2%.
        ideal = replace(
            ideal,
            fading_bins=task.fading_bins or default_fading_bins(None),
            info_bins=task.info_bins or DEFAULT_INFO_BINS,
        )
    try:
        return lagrange_multiplier(ideal, law)
    except OutageCapError:  # The tables are the user's, and `evaluate` can report the miss.
        return lagrange_multiplier(replace(ideal, max_outage=None), law)


#: Every keyword of `make_task`.
SETTINGS = tuple(TaskSettings.__annotations__)


@lru_cache(maxsize=256)
def lagrange_multiplier(task: Task, law: Law) -> float:
    """The slope of the best reward against the budget.

    A codebook that was fitted to the budget puts a corner there, and every slope between the two
    sides is a multiplier. The middle one is taken, since at either end a learner is indifferent
    between the right policy and a wrong one.

    Where the best receiver leaves power unspent the slope is 0, and at that price wasting power
    costs nothing. A small floor breaks that tie.
    """
    solver = TableSolver(task, law, "price")
    below, above = (solver.best_tables(task.budget * scale) for scale in (0.999, 1.001))
    floor = LEAST_ELASTICITY * above.low.totals.throughput(task.rate) / task.budget
    return float(f"{max((below.price + above.price) / 2, floor):.6g}")


def _bins(name: str, bins: object, low: int, high: int) -> object:
    unset = bins is None or (isinstance(bins, str) and bins == "auto")
    return bins if unset else _checks.integer(name, bins, low, high)


def _refuse_conflicts(env_id: str, **values: object) -> None:
    given = [name for name, value in values.items() if value is not None]
    if "protocol" in given and env_id != PROTOCOL:
        raise ValueError(f"protocol applies to {PROTOCOL}, and not to {env_id}")
    unused = {POWER: ("ends", "codebook"), CONTINUOUS: tuple(values)}.get(env_id, ())
    for name in given:
        if name in ("powers", "ends", "codebook") and "protocol" in given:
            raise ValueError(f"protocol and {name} conflict: a protocol holds all its tables")
        if name in unused:
            reason = "its ladder is set by powers" if env_id == POWER else "its power is continuous"
            raise ValueError(
                f"{name} does not apply to {env_id}: a free ACK ends its packets, and {reason}"
            )
        if name in ("powers", "ends") and "codebook" in given:
            raise ValueError(
                f"codebook and {name} conflict: give a named codebook or your own tables"
            )


def _shape(
    env_id: str, max_attempts: object, levels: object, powers: object, ends: object
) -> tuple[int, int]:
    """Return (M, F), on which all the arguments that imply them must agree."""
    claims: dict[str, dict[str, int]] = {"max_attempts": {}, "levels": {}}
    for name, value, most in (
        ("max_attempts", max_attempts, limits.MAX_ATTEMPTS),
        ("levels", levels, limits.MAX_LEVELS),
    ):
        if value is not None:
            claims[name][name] = _checks.integer(name, value, 1, most)
    for name, value, check in (("powers", powers, as_powers), ("ends", ends, as_ends)):
        if value is not None:
            shape = check(value).shape
            claims["levels"][name] = shape[-1]
            if len(shape) == 2:
                claims["max_attempts"][name] = shape[0]
    sizes = []
    for (name, sources), default in zip(
        claims.items(), (2, 32 if env_id == POWER else 2), strict=True
    ):
        if len(set(sources.values())) > 1:
            found = ", ".join(f"{size} from {source}" for source, size in sources.items())
            raise ValueError(
                f"powers and ends must have shape (max_attempts, levels), but {name} is {found}"
            )
        sizes.append(next(iter(sources.values()), default))
    return sizes[0], sizes[1]


def _derive(
    env_id: str, problem: Problem, powers: object, ends: object, codebook: str | None
) -> tuple[float, Codebook | None, float | None]:
    """Return the rate, and the codebook or else a continuous action's peak."""
    shape = (problem.max_attempts, problem.levels)
    if env_id == CONTINUOUS:
        return _continuous(problem)
    if powers is not None:
        pattern = free_ack_ends(*shape) if env_id == POWER else ends
        table = Codebook.build(np.broadcast_to(as_powers(powers), shape), pattern)
        return problem.rate or rate_for(problem, table, env_id == POWER), table, None
    if env_id == POWER:
        return *_ladder(problem), None
    if ends is not None:
        design = _search.best_design(problem, Codebook.build(np.zeros(shape), ends).ends)
    else:
        name = "threshold" if codebook is None else _checks.choice("codebook", codebook, _DESIGNERS)
        design = _DESIGNERS[name](problem)
    warn_unless(design.converged, "the default codebook")
    return design.rate, design.codebook, None


def _ladder(problem: Problem) -> tuple[float, Codebook]:
    shape = (problem.max_attempts, problem.levels)
    ladder = fitted_ladder(problem)
    table = Codebook.build(np.broadcast_to(ladder, shape), free_ack_ends(*shape))
    if problem.levels >= 16 and ladder[-1] < problem.peak and problem.max_outage is None:
        # That is close enough to perfect CSI.
        return perfect_csi(problem).rate, table
    return problem.rate or rate_for(problem, table, free_ack=True), table


def _continuous(problem: Problem) -> tuple[float, None, float]:
    if problem.peak < math.inf:
        return problem.rate or _ladder(replace(problem, levels=32))[0], None, problem.peak
    solution = perfect_csi(problem)
    return solution.rate, None, solution.peak_power
