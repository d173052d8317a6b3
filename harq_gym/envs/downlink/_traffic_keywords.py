"""Check the keywords of traffic, each of which is one value or a list with one for each user."""

from typing import Any

from harq_gym._ranges import ends
from harq_gym.core.values import common, is_list
from harq_gym.envs.downlink._asked import Asked, needed
from harq_gym.envs.downlink.ids import DEADLINE, SCHEDULER
from harq_gym.envs.downlink.settings import KEYWORDS
from harq_gym.phy.arrivals import Arrivals, ArrivalTrace


def traffic_fields(asked: Asked, users: int) -> dict[str, Any]:
    """The task's fields. All but `load` keep one value where every user has the same."""
    arrivals = needed("arrivals", asked.for_each_user("arrivals", users))

    # Where an id's own default cannot serve, that of the id with such arrivals does.
    if "bernoulli" in arrivals:
        asked.defaults["load"] = KEYWORDS["load"].default_on(DEADLINE)
    for name in ("load", "packet_size"):
        if asked.defaults[name] is None and any(_takes(name, kind) for kind in arrivals):
            asked.defaults[name] = KEYWORDS[name].default_on(SCHEDULER)

    load = _for_those_who_take("load", asked, arrivals)
    _check_loads(arrivals, load)
    return {
        "arrivals": common(arrivals),
        "load": None if common(load) is None else load,
        "packet_size": common(_for_those_who_take("packet_size", asked, arrivals)),
        "deadline": common(_for_those_who_take("deadline", asked, arrivals)),
        **_caps(asked, users),
    }


def _takes(name: str, arrivals: Arrivals) -> bool:
    """Whether a keyword has an effect on a user with these arrivals."""
    if isinstance(arrivals, ArrivalTrace):
        return name != "load"
    return arrivals != "full"


def _described(arrivals: Arrivals) -> str:
    return "a trace of arrivals" if isinstance(arrivals, ArrivalTrace) else f"arrivals={arrivals!r}"


def _for_those_who_take(name: str, asked: Asked, arrivals: tuple[Arrivals, ...]) -> tuple[Any, ...]:
    """A keyword for each user. One value is for all the users on whom it has an effect."""
    values = asked.for_each_user(name, len(arrivals))
    takes = [_takes(name, kind) for kind in arrivals]
    if not is_list(asked.given.get(name)):
        if not any(takes) and values[0] is not None:
            asked.unused(_described(arrivals[0]), name)
        return tuple(values[0] if has_effect else None for has_effect in takes)

    for user, value in enumerate(values):
        if value is not None and not takes[user]:
            raise ValueError(
                f"{name} has no effect with {_described(arrivals[user])}; give None for user {user}"
            )
        if value is None and takes[user] and name != "deadline":
            raise ValueError(f"user {user} has {_described(arrivals[user])}, and so needs a {name}")
    return values


def _check_loads(arrivals: tuple[Arrivals, ...], load: tuple[Any, ...]) -> None:
    if all(each == 0 for each in load):
        raise ValueError("load must be above 0 for some user, or there is nothing to send")
    for kind, each in zip(arrivals, load, strict=True):
        if kind == "bernoulli" and (heaviest := max(ends(each))) > 1:
            raise ValueError(
                "load must be at most 1 with arrivals='bernoulli', which bring one packet or none; "
                f"got {heaviest:g}. Give arrivals='poisson' for more"
            )


def _caps(asked: Asked, users: int) -> dict[str, Any]:
    """One number caps the loss of the whole cell, and a list that of each user."""
    caps = asked.for_each_user("max_outage", users)
    if is_list(asked.given.get("max_outage")) and users > 1 and any(caps):
        return {"max_outage": None, "user_caps": caps}
    return {"max_outage": caps[0]}
