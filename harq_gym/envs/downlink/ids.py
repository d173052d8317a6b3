"""The downlink's ids. They differ only in the defaults of their keywords."""

from harq_gym import _checks

LINK_ADAPTATION = "HarqGym/LinkAdaptation-v0"
DEADLINE = "HarqGym/Deadline-v0"
SCHEDULER = "HarqGym/Scheduler-v0"
ENV_IDS = (LINK_ADAPTATION, DEADLINE, SCHEDULER)
FAMILY_PATH = "harq_gym.families.downlink:FAMILY"


def as_env_id(env_id: object) -> str:
    """Return the registered id, with or without the ``harq_gym:`` and ``HarqGym/`` prefixes."""
    name = str(env_id).removeprefix("harq_gym:")
    return _checks.choice("env_id", name if "/" in name else f"HarqGym/{name}", ENV_IDS)
