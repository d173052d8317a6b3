"""Check the keywords of ``gym.make``, and build the task."""

import dataclasses
import math
from typing import Any

import numpy as np

from harq_gym import _checks, limits
from harq_gym.core.task import budget_of
from harq_gym.core.values import common, is_list
from harq_gym.envs.downlink._asked import Asked, needed
from harq_gym.envs.downlink._traffic_keywords import traffic_fields
from harq_gym.envs.downlink.ids import as_env_id
from harq_gym.envs.downlink.settings import KEYWORDS
from harq_gym.envs.downlink.task import DownlinkTask, default_gain_db, default_powers
from harq_gym.phy.codes.bler import BlerByRate, BlerTable
from harq_gym.phy.codes.capacity import beats_capacity, question_curves
from harq_gym.phy.codes.mcs_curves import BlerByMcs
from harq_gym.phy.codes.mcs_keys import mcs_advice
from harq_gym.phy.fading import Process, Trace
from harq_gym.phy.nr import MCS_TABLES

MAX_ACTIONS = 1_000_000
MAX_BLOCK_PACKETS = 1_000_000
#: The standard prints its rates to four decimals, so `bler` may name them that way.
_RATE_ROUNDING = 1e-4
#: An exact gain is one report, in every slot and at once, so these values say nothing false.
_EXACT_TIMING = {"cqi_period": 1, "cqi_delay": 0, "cqi_history": 1}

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
    asked = Asked(env_id, given)

    fields = _users(asked)
    fields |= _powers(asked)
    fields |= _code(asked)
    fields |= _reports(asked)
    fields |= traffic_fields(asked, fields["users"])
    fields["price"] = 0.0  # The default is estimated on the finished task.
    plain = {name: asked[name] for name in KEYWORDS if name not in fields}
    task = DownlinkTask(env_id=env_id, **fields, **plain)
    _check_together(task)
    price = asked["price"] if "price" in given else task.default_price
    return dataclasses.replace(task, price=price)


def _users(asked: Asked) -> dict[str, Any]:
    if is_list(asked.given.get("gain_db")):
        asked.defaults["users"] = len(asked["gain_db"])
    users = asked["users"]
    asked.defaults["gain_db"] = default_gain_db(asked.env_id, users)
    fadings = needed("fading", asked.for_each_user("fading", users))
    given_db = asked.for_each_user("gain_db", users)
    gain_db = [_gain_db(*user, asked["snr_db"]) for user in zip(fadings, given_db, strict=True)]
    return {"users": users, "fading": common(fadings), "gain_db": needed("gain_db", gain_db)}


def _gain_db(fading: Process, given_db: Any, snr_db: float) -> Any:
    """A user's mean gain. That of a log with its measured level follows from the log."""
    if not isinstance(fading, Trace) or fading.level_db is None:
        return given_db
    gain_db = fading.level_db - snr_db
    if abs(gain_db) > limits.MAX_GAIN_DB:
        raise ValueError(
            f"with level=measured, a log's mean SNR must be within {limits.MAX_GAIN_DB:g} dB of "
            f"snr_db={snr_db:g}; got {fading.level_db:.1f} dB. Are its values powers, and not SNRs?"
        )
    return gain_db


def _powers(asked: Asked) -> dict[str, Any]:
    powers = asked["powers"] or default_powers(asked.env_id, budget_of(asked["snr_db"]))
    if not any(powers):
        raise ValueError("powers needs one above 0, or nothing is ever sent")
    return {"powers": powers}


def _code(asked: Asked) -> dict[str, Any]:
    rates = asked["rates"]
    table = rates if isinstance(rates, str) else None
    if table:
        rates = tuple(float(scheme.rate) for scheme in MCS_TABLES[table])
    fields = {"rates": rates, "mcs_table": table, "code": asked["code"]}
    if "bler" in asked.given:
        fields |= asked.unused(
            "bler, which replaces the code", "code", "blocklength", "code_gap_db"
        )
        bler = asked["bler"]
        if isinstance(bler, BlerByMcs):
            if table is None:
                raise ValueError(
                    "bler has its curves by MCS, so rates must name their table: "
                    f"{' or '.join(map(repr, MCS_TABLES))}"
                )
            curves = bler.by_rate(table)
            fields["rates"] = tuple(rate for rate, _ in curves)
        else:
            curves = _curves(bler, rates, table)
        question_curves(curves)
        return fields | {"bler": curves}
    if fields["code"] == "ideal":
        return fields | asked.unused("code='ideal'", "blocklength", "code_gap_db")
    if table is None:
        raise ValueError(
            f"code={fields['code']!r} needs each rate's constellation, so rates='nr-64qam' or "
            "'nr-256qam'. A list of rates needs code='ideal', or bler={rate: table}"
        )
    return fields


def _curves(
    bler: BlerTable | BlerByRate, rates: tuple[float, ...], mcs_table: str | None
) -> BlerByRate:
    """The table of each rate."""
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
            raise ValueError(f"bler has no table for rate {rate:g}{_remedy(bler, mcs_table)}")
    return tuple(
        (rate, bler[i][1]) for rate, i in zip(rates, distances.argmin(axis=1), strict=True)
    )


def _remedy(bler: BlerByRate, mcs_table: str | None) -> str:
    """How to match `rates` with the curves. Keys that seem to be MCS indices are not offered."""
    keys = [key for key, _ in bler]
    impossible = sum(beats_capacity(key, table) for key, table in bler)
    if impossible > len(keys) / 2 and (advice := mcs_advice(keys, mcs_table)):
        return (
            f", and its curves would beat capacity if its keys were rates.{advice} "
            'Give those as rates, and as the keys of bler. Or give bler={"mcs": {index: table}}'
        )
    return f"; add one, or give rates=[{', '.join(f'{key:g}' for key in keys)}]"


def _reports(asked: Asked) -> dict[str, Any]:
    if asked["cqi"] == "nr":
        return {}
    changed = [name for name, true in _EXACT_TIMING.items() if asked[name] != true]
    asked.unused("cqi='exact'", *changed)
    return dict.fromkeys(_EXACT_TIMING)


def _check_together(task: DownlinkTask) -> None:
    if task.bler and task.cqi == "nr":
        _ = task.cqi_snrs  # which refuses curves that no CQI can describe
    if (actions := math.prod(task.action_counts)) > MAX_ACTIONS:
        raise ValueError(
            f"users × rates × powers must be at most {MAX_ACTIONS:,} actions; got {actions:,}"
        )
    traffic = task.traffic
    for size, packets in zip(traffic.packet_sizes, traffic.block_packets, strict=True):
        if not 1 <= packets.max() <= MAX_BLOCK_PACKETS:
            raise ValueError(
                f"packet_size must let the highest rate, {max(task.rates):g}, carry from 1 to "
                f"{MAX_BLOCK_PACKETS:,} packets; got {size:g}"
            )
