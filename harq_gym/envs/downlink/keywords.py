"""Check the keywords of ``gym.make``, and build the task."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from harq_gym import _checks, limits
from harq_gym.core.task import as_max_outage, budget_of
from harq_gym.envs.downlink.ids import DEADLINE, DEFAULTS, KEYWORDS, SCHEDULER, as_env_id
from harq_gym.envs.downlink.settings import MAX_DEADLINE
from harq_gym.envs.downlink.task import DownlinkTask, default_gain_db, default_powers
from harq_gym.phy.codes.bler import BlerByRate, BlerTable, as_bler
from harq_gym.phy.combining import as_combining
from harq_gym.phy.fading import as_process
from harq_gym.phy.nr import MCS_TABLES

MAX_USERS = 64
MAX_ROUND_TRIP = 64
MAX_CQI_SLOTS = 1000  # of the period, and of the delay
MAX_ACTIONS = 1_000_000
MAX_PACKETS = 1000  # that arrive for a user in a mean slot
MAX_BLOCK_PACKETS = 1_000_000
MAX_GAIN_DB = 60.0
#: The standard prints its rates to four decimals, so `bler` may name them that way.
_RATE_ROUNDING = 1e-4

_NO_PILOTS = "the downlink has no pilots"
_NO_BINS = "the downlink's observation is a Box, and only the CQI is quantized"
_NO_CODEBOOK = "the agent is the transmitter, so no symbol is looked up in a table; give powers"
#: Why each keyword of the feedback family has no meaning here.
FEEDBACK_KEYWORDS = {
    "rate": "the agent picks the rate; give rates, as a list",
    "peak_power": "the agent picks from a list of powers; give powers",
    "csi_delay": "the channel is reported by CQIs; give cqi_delay",
    "history": "the observation shows past CQIs; give cqi_history",
    "modulation": "each MCS has its own constellation; give rates and code",
    "log_term": "code_gap_db fits the normal approximation to a real code",
    "estimation_noise": "csi_error affects the CQI alone, and never the decoder",
    "code_deficit": "what a block lacks is always measured against its own code",
    "outage_penalty": "the reward has no penalty for losses; give max_outage",
    "shared_state": "the receivers keep no protocol state",
    **dict.fromkeys(("pilot_fraction", "pilot_power"), _NO_PILOTS),
    **dict.fromkeys(("fading_bins", "info_bins", "observation"), _NO_BINS),
    **dict.fromkeys(("levels", "codebook", "ends", "protocol"), _NO_CODEBOOK),
}


def make_task(env_id: str, **keywords: Any) -> DownlinkTask:
    """Return the task of ``gym.make(env_id, **keywords)``.

    None asks for a keyword's default, except that ``deadline=None`` means no deadline.

    >>> make_task("Scheduler-v0", users=3).gain_db
    (-6.0, 0.0, 6.0)
    """
    env_id = as_env_id(env_id)
    for name in keywords:
        if name in FEEDBACK_KEYWORDS:
            raise _checks.UnknownSettingError(
                f"unexpected keyword argument {name!r} for {env_id}: {FEEDBACK_KEYWORDS[name]}"
            )
    # TorchRL finds out which keywords an environment takes by this wording, Python's own.
    _checks.known_keys("keyword argument", keywords, KEYWORDS, lead="unexpected")
    given = {
        key: value for key, value in keywords.items() if value is not None or key == "deadline"
    }
    asked = _Keywords(env_id, given)

    users = _users(asked)
    task = DownlinkTask(
        env_id=env_id,
        snr_db=asked.number("snr_db", limits.MIN_SNR_DB, limits.MAX_SNR_DB),
        fading=as_process(asked["fading"]),
        powers=_powers(asked),
        combining=as_combining(asked["combining"]),
        max_attempts=asked.integer("max_attempts", 1, limits.MAX_ATTEMPTS),
        round_trip=asked.integer("round_trip", 1, MAX_ROUND_TRIP),
        feedback_error=asked.number("feedback_error", 0, 1),
        csi_error=asked.number("csi_error", 0, 1),
        price=0.0,
        max_outage=as_max_outage(given["max_outage"]) if "max_outage" in given else None,
        **users,
        **_code(asked),
        **_reports(asked),
        **_traffic(asked, users["users"]),
    )
    _check_together(task)
    price = asked.number("price", 0) if "price" in given else task.default_price
    return dataclasses.replace(task, price=price)


@dataclasses.dataclass(frozen=True)
class _Keywords:
    """What a caller gave, over an id's defaults."""

    env_id: str
    given: Mapping[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.given.get(name, DEFAULTS[self.env_id][name])

    def number(self, name: str, low: float, high: float = math.inf) -> float:
        return _checks.number(name, self[name], low, high)

    def integer(self, name: str, low: int, high: float = math.inf) -> int:
        return _checks.integer(name, self[name], low, high)

    def unused(self, when: str, *names: str) -> dict[str, None]:
        """Refuse those of `names` that were changed, and return them all as unset.

        The id's own default passes, so that one keyword of ``task.kwargs()`` can be replaced.
        """
        for name in names:
            if not np.array_equal(self[name], DEFAULTS[self.env_id][name]):
                raise ValueError(f"{name} has no effect with {when}; leave it out")
        return dict.fromkeys(names)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0  # type: ignore[arg-type]


def _numbers(name: str, values: Any, low: float, high: float, most: int) -> tuple[float, ...]:
    if not _is_list(values) or not 1 <= len(values) <= most:
        raise ValueError(f"{name} must be a list of 1 to {most:,} numbers; got {values!r:.60}")
    return tuple(_checks.number(f"each of {name}", value, low, high) for value in values)


def _per_user(name: str, value: Any, users: int, low: float, high: float) -> tuple[float, ...]:
    if not _is_list(value):
        return (_checks.number(name, value, low, high),) * users
    if len(value) != users:
        raise ValueError(
            f"{name} must be one number, or one for each of {users} users; got {len(value)}"
        )
    return _numbers(name, value, low, high, users)


def _users(asked: _Keywords) -> dict[str, Any]:
    users, gain_db = asked["users"], asked["gain_db"]
    if "users" not in asked.given and _is_list(gain_db):
        users = len(gain_db)
    users = _checks.integer("users", users, 1, MAX_USERS)
    if gain_db is None:
        gain_db = default_gain_db(asked.env_id, users)
    return {
        "users": users,
        "gain_db": _per_user("gain_db", gain_db, users, -MAX_GAIN_DB, MAX_GAIN_DB),
    }


def _powers(asked: _Keywords) -> tuple[float, ...]:
    if asked["powers"] is None:
        return default_powers(asked.env_id, budget_of(asked["snr_db"]))
    powers = _numbers("powers", asked["powers"], 0, limits.MAX_POWER, limits.MAX_LEVELS)
    if not any(powers):
        raise ValueError("powers needs one above 0, or nothing is ever sent")
    return powers


def _code(asked: _Keywords) -> dict[str, Any]:
    rates, table = asked["rates"], None
    if isinstance(rates, str):
        table = _checks.choice("rates", rates, MCS_TABLES)
        rates = [scheme.rate for scheme in MCS_TABLES[table]]
    rates = _numbers("rates", rates, limits.MIN_RATE, limits.MAX_RATE, limits.MAX_LEVELS)
    code = _checks.choice("code", asked["code"], ("nr", "ideal"))
    fields: dict[str, Any] = {"rates": rates, "mcs_table": table, "code": code, "bler": None}
    if asked["bler"] is not None:
        fields |= asked.unused(
            "bler, which replaces the code", "code", "blocklength", "code_gap_db"
        )
        return fields | {"bler": _curves(asked["bler"], rates)}
    if code == "ideal":
        return fields | asked.unused("code='ideal'", "blocklength", "code_gap_db")
    if table is None:
        raise ValueError(
            "code='nr' needs each rate's constellation, so rates='nr-64qam' or 'nr-256qam'. "
            "A list of rates needs code='ideal', or bler={rate: table}"
        )
    return fields | {
        "blocklength": asked.integer("blocklength", 1),
        "code_gap_db": asked.number("code_gap_db", 0, MAX_GAIN_DB),
    }


def _curves(value: object, rates: tuple[float, ...]) -> BlerByRate:
    """The table of each rate."""
    bler = as_bler(value)
    if isinstance(bler, BlerTable):
        if len(rates) > 1:
            raise ValueError(
                f"one bler table describes one code, and there are {len(rates)} rates; "
                "give bler={rate: table, ...}"
            )
        return ((rates[0], bler),)
    known = np.array([rate for rate, _ in bler])
    distances = np.abs(np.array(rates)[:, None] - known)
    for rate, distance in zip(rates, distances.min(axis=1), strict=True):
        if distance > _RATE_ROUNDING:
            raise ValueError(
                f"bler has no table for rate {rate:g}; add one, or give "
                f"rates=[{', '.join(f'{rate:g}' for rate in known)}]"
            )
    return tuple(
        (rate, bler[i][1]) for rate, i in zip(rates, distances.argmin(axis=1), strict=True)
    )


def _reports(asked: _Keywords) -> dict[str, Any]:
    cqi = _checks.choice("cqi", asked["cqi"], ("nr", "exact"))
    timing = {
        "cqi_period": asked.integer("cqi_period", 1, MAX_CQI_SLOTS),
        "cqi_delay": asked.integer("cqi_delay", 0, MAX_CQI_SLOTS),
        "cqi_history": asked.integer("cqi_history", 1, limits.MAX_HISTORY),
    }
    if cqi == "nr":
        return {"cqi": cqi, **timing}
    # An exact gain is one report, in every slot and at once, so these values say nothing false.
    changed = [name for name, true in zip(timing, (1, 0, 1), strict=True) if timing[name] != true]
    asked.unused("cqi='exact'", *changed)
    return {"cqi": cqi, **dict.fromkeys(timing)}


def _traffic(asked: _Keywords, users: int) -> dict[str, Any]:
    arrivals = _checks.choice("arrivals", asked["arrivals"], ("full", "bernoulli", "poisson"))
    deadline = asked["deadline"]
    if arrivals == "full":
        if deadline is not None:
            asked.unused("arrivals='full'", "deadline")
        unset = asked.unused("arrivals='full'", "load", "packet_size")
        return {"arrivals": arrivals, "deadline": None, **unset}

    load, size = asked["load"], asked["packet_size"]
    if "load" not in asked.given and (load is None or arrivals == "bernoulli"):
        load = DEFAULTS[DEADLINE if arrivals == "bernoulli" else SCHEDULER]["load"]
    size = DEFAULTS[SCHEDULER]["packet_size"] if size is None else size
    load = _per_user("load", load, users, 0, MAX_PACKETS)
    if not any(load):
        raise ValueError("load must be above 0 for some user, or there is nothing to send")
    if arrivals == "bernoulli" and max(load) > 1:
        raise ValueError(
            f"load must be at most 1 with arrivals='bernoulli', which bring one packet or none; "
            f"got {max(load):g}. Give arrivals='poisson' for more"
        )
    return {
        "arrivals": arrivals,
        "load": load,
        "packet_size": _checks.number("packet_size", size, limits.MIN_RATE),
        "deadline": None if deadline is None else asked.integer("deadline", 1, MAX_DEADLINE),
    }


def _check_together(task: DownlinkTask) -> None:
    if task.bler and task.cqi == "nr":
        _ = task.cqi_snrs  # which refuses curves that no CQI can describe
    if (actions := math.prod(task.action_counts)) > MAX_ACTIONS:
        raise ValueError(
            f"users × rates × powers must be at most {MAX_ACTIONS:,} actions; got {actions:,}"
        )
    if not 1 <= task.block_packets.max() <= MAX_BLOCK_PACKETS:
        raise ValueError(
            f"packet_size must let the highest rate, {max(task.rates):g}, carry from 1 to "
            f"{MAX_BLOCK_PACKETS:,} packets; got {task.packet_size:g}"
        )
