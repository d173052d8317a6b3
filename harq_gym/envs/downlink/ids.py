"""The downlink's ids. They differ only in the defaults of their keywords."""

from typing import Any

from harq_gym import _checks

LINK_ADAPTATION = "HarqGym/LinkAdaptation-v0"
DEADLINE = "HarqGym/Deadline-v0"
SCHEDULER = "HarqGym/Scheduler-v0"
FAMILY_PATH = "harq_gym.families.downlink:FAMILY"

#: None stands for no such setting, or for one that follows from the others.
_SHARED: dict[str, Any] = {
    "snr_db": 15.0,
    "fading": "jakes:0.01",
    "users": 1,
    "gain_db": None,
    "rates": "nr-64qam",
    "powers": None,
    "code": "nr",
    "blocklength": 1000,
    "code_gap_db": 1.0,
    "bler": None,
    "combining": "inr",
    "max_attempts": 4,
    "round_trip": 4,
    "feedback_error": 0.0,
    "cqi": "nr",
    "cqi_period": 5,
    "cqi_delay": 4,
    "cqi_history": 4,
    "csi_error": 0.0,
    "arrivals": "full",
    "load": None,
    "packet_size": None,
    "deadline": None,
    "price": None,
    "max_outage": None,
}
DEFAULTS: dict[str, dict[str, Any]] = {
    LINK_ADAPTATION: _SHARED,
    DEADLINE: _SHARED
    | {"snr_db": 6.0, "fading": "rayleigh", "rates": (4.0,), "code": "ideal"}
    | {"round_trip": 1, "cqi": "exact"}
    | {"arrivals": "bernoulli", "load": 0.4, "packet_size": 4.0, "deadline": 4},
    SCHEDULER: _SHARED
    | {"users": 4, "arrivals": "poisson", "load": 2.5, "packet_size": 0.25, "deadline": 20},
}
ENV_IDS = tuple(DEFAULTS)
KEYWORDS = tuple(_SHARED)


def as_env_id(env_id: object) -> str:
    """Return the registered id, with or without the ``harq_gym:`` and ``HarqGym/`` prefixes."""
    name = str(env_id).removeprefix("harq_gym:")
    return _checks.choice("env_id", name if "/" in name else f"HarqGym/{name}", ENV_IDS)
