"""Turn the keywords of ``gym.make`` into a task, deriving whatever is not given."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any, Unpack

import numpy as np

from harq_gym.baselines.feedback._design import paper_codebooks
from harq_gym.baselines.feedback._design import search as _search
from harq_gym.baselines.feedback._design.fixed_powers import rate_for
from harq_gym.baselines.feedback._markov.price import LEAST_ELASTICITY, protocol_price
from harq_gym.baselines.feedback._solvers.best_receiver import TableSolver
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.baselines.feedback._solvers.perfect_csi import perfect_csi
from harq_gym.baselines.feedback._solvers.problem import Design, Problem, warn_unless
from harq_gym.core.keywords import plain
from harq_gym.envs.feedback.codebook import Codebook, as_powers, free_ack_ends
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import KEYWORDS, TaskSettings, checked, named_keywords
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.task import (
    CONTINUOUS,
    DEFAULT_INFO_BINS,
    FEEDBACK,
    POWER,
    PROTOCOL,
    Task,
    as_env_id,
    budget_of,
    default_fading_bins,
)
from harq_gym.phy.codes.modulation import MODULATIONS
from harq_gym.phy.fading import Law, Rayleigh

_DESIGNERS: dict[str, Callable[[Problem], Design]] = {
    "threshold": paper_codebooks.threshold_design,
    "classical": paper_codebooks.classical_design,
    "best": _search.best_design,
}
#: A derived rate is at most this share of a constellation's bits, where its curve flattens.
_USABLE_BITS = 0.8
#: The axes of a table, counted from the end because `powers` may be a single row.
_ROWS = -2
_COLUMNS = -1


@named_keywords
def make_task(env_id: str, **settings: Unpack[TaskSettings]) -> Task:
    """Return the task of ``gym.make(env_id, ...)``. Derived values are deterministic and cached.

    `env_id` is one of the four ids, or a scenario, whose keywords `settings` override.
    `LinkSettings` and `TaskSettings` declare the settings. ``docs/environments.md`` and
    ``docs/links.md`` have their ranges and defaults.

    >>> round(make_task("HarqGym/Feedback-v0", snr_db=10).rate, 2)
    3.82
    """
    env_id = as_env_id(env_id)
    if env_id in SCENARIOS:
        return _resolve(FEEDBACK, {**SCENARIOS[env_id], **settings})
    if env_id == PROTOCOL and settings.get("code_deficit", True) is False:
        raise ValueError(f"code_deficit cannot be switched off on {PROTOCOL}")
    return _resolve(env_id, settings)


make_task.__doc__ = f"{make_task.__doc__}\n    Keyword Args:\n" + "".join(
    f"        {name}: {plain(keyword.meaning)}\n" for name, keyword in KEYWORDS.items()
)


def _resolve(env_id: str, settings: Mapping[str, Any]) -> Task:
    _refuse_conflicts(env_id, settings)
    asked = {name: checked(name, settings, env_id) for name in KEYWORDS}
    budget = budget_of(asked["snr_db"])
    link = Impairments(**_fields_of(Impairments, asked))
    if link.bler is not None and asked["rate"] is None and asked["protocol"] is None:
        raise ValueError("rate must be given with bler, since a table describes one code")
    if link.pilot_cost(budget) >= budget:
        raise ValueError(f"pilot_fraction × pilot_power must be below the budget of {budget:g}")

    attempts = _size("max_attempts", _ROWS, asked, settings)
    levels = _size("levels", _COLUMNS, asked, settings)
    law = asked["fading"].marginal or Rayleigh()
    price = asked["price"]
    kept = _fields_of(Task, asked)
    kept |= {"max_attempts": attempts, "impairments": link, "codebook": None}
    if price is None:
        kept["price"] = 0.0  # The default is derived on the finished task.

    if protocol := asked["protocol"]:
        given_levels = None if settings.get("levels") is None else levels
        _refuse_overruled(protocol, asked["rate"], given_levels)
        task = Task(env_id, **_with_bins(kept, protocol))
        task.observer  # noqa: B018  Building it checks the bins against the tables.
        return task if price is not None else replace(task, price=protocol_price(task, law))

    problem = Problem(
        law,
        budget,
        asked["combining"],
        attempts,
        levels,
        asked["rate"],
        asked["peak_power"] or math.inf,
        asked["max_outage"],
    )
    transmitter = (asked["powers"], asked["ends"], asked["codebook"])
    rate, table, peak = _derive(env_id, problem, *transmitter)
    usable = _USABLE_BITS * MODULATIONS[link.modulation].bits_per_symbol
    if asked["rate"] is None and rate > usable:
        rate, table, peak = _derive(env_id, replace(problem, rate=usable), *transmitter)
    kept |= {"rate": rate, "codebook": table, "peak_power": asked["peak_power"] or peak}
    task = Task(FEEDBACK if env_id == PROTOCOL else env_id, **_with_bins(kept, table))
    task.observer  # noqa: B018
    if price is None:
        task = replace(task, price=_default_price(task, law))
    if env_id == PROTOCOL and table:
        converted = Protocol.from_codebook(table, rate)
        return replace(task, env_id=PROTOCOL, codebook=None, protocol=converted)
    return task


def _fields_of(record: type[Task | Impairments], asked: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that `record` has a field for."""
    return {field.name: asked[field.name] for field in fields(record) if field.name in asked}


def _with_bins(settings: dict[str, Any], tables: Codebook | Protocol | None) -> dict[str, Any]:
    defaults = {"fading_bins": default_fading_bins(tables), "info_bins": DEFAULT_INFO_BINS}
    return settings | {name: bins for name, bins in defaults.items() if settings[name] == "auto"}


def _refuse_overruled(protocol: Protocol, rate: float | None, levels: int | None) -> None:
    """Refuse a `rate` or `levels` that the protocol would overrule."""
    if levels not in (None, protocol.levels):
        raise ValueError(f"levels is {levels}, and protocol has {protocol.levels} columns")
    if rate not in (None, protocol.fixed_rate):
        raise ValueError(f"rate is {rate:g}, and protocol sets its own; leave rate out")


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
SETTINGS = tuple(KEYWORDS)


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


def _refuse_conflicts(env_id: str, settings: Mapping[str, Any]) -> None:
    transmitter = ("levels", "powers", "ends", "codebook", "protocol")
    given = [name for name in transmitter if settings.get(name) is not None]
    if "protocol" in given and env_id != PROTOCOL:
        raise ValueError(f"protocol applies to {PROTOCOL}, and not to {env_id}")
    unused = {POWER: ("ends", "codebook"), CONTINUOUS: transmitter}.get(env_id, ())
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


def _size(name: str, axis: int, asked: Mapping[str, Any], settings: Mapping[str, Any]) -> int:
    """Return M or F, on which that keyword and this axis of each table must agree."""
    sizes = {} if settings.get(name) is None else {name: asked[name]}
    for table in ("powers", "ends"):
        if asked[table] is not None and asked[table].ndim >= -axis:
            sizes[table] = asked[table].shape[axis]
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{size} from {source}" for source, size in sizes.items())
        raise ValueError(
            f"powers and ends must have shape (max_attempts, levels), but {name} is {found}"
        )
    return int(next(iter(sizes.values()), asked[name]))


def _derive(
    env_id: str, problem: Problem, powers: object, ends: object, codebook: str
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
        design = _DESIGNERS[codebook](problem)
    warn_unless(design.converged, "the default codebook")
    return design.rate, design.codebook, None


def _ladder(problem: Problem) -> tuple[float, Codebook]:
    shape = (problem.max_attempts, problem.levels)
    ladder = _fitted_ladder(problem)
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


@lru_cache(maxsize=256)
def _fitted_ladder(problem: Problem) -> tuple[float, ...]:
    """The powers of ``Power-v0``: 0, and `levels` - 1 where the perfect-CSI policy sends.

    A power is rounded up to the next level, and the mean waste is least when the density of
    levels is proportional to the square root of the density of powers.
    """
    if problem.levels == 1:
        return (min(problem.budget, problem.peak),)
    powers, weights = perfect_csi(problem).power_distribution()
    order = np.argsort(powers)
    energy = np.cumsum((powers * weights)[order])
    top = min(powers[order][energy.searchsorted(0.999 * energy[-1])], problem.peak)
    amplitudes = np.linspace(0, 1, 201)
    floor = 1e-9
    if problem.max_outage is not None:  # The deepest fades count, so the powers span decades.
        top = min(perfect_csi(problem).peak_power, problem.peak)
        floor = 1e-5 * problem.max_outage
        least = 0.01 * min(problem.budget / top, 1) ** 0.5
        amplitudes = np.append(0, np.geomspace(least, 1, 200))
    mass, _ = np.histogram(np.sqrt(powers / top), amplitudes, weights=weights / weights.sum())
    density = np.sqrt((mass + floor) * np.diff(amplitudes**2))
    cumulative = np.append(0, density.cumsum()) / density.sum()
    ladder = top * np.interp(np.linspace(0, 1, problem.levels), cumulative, amplitudes) ** 2
    return tuple(min(float(f"{power:.6g}"), problem.peak) for power in ladder)
