"""The options that describe a link, written once for every command that takes one."""

import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from typer import Argument

from harq_gym import _checks
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._keyword_help import option, set_option
from harq_gym.core.lookup import UnknownIdError, full_id
from harq_gym.envs.downlink.ids import ENV_IDS as DOWNLINK_IDS
from harq_gym.envs.feedback.ids import FEEDBACK
from harq_gym.envs.feedback.keywords import LinkSettings
from harq_gym.envs.feedback.scenarios import SCENARIOS

_LINK_IDS = (FEEDBACK, *SCENARIOS)
COMPARED_IDS = (*_LINK_IDS, *DOWNLINK_IDS)
_LINK_KEYWORDS = tuple(LinkSettings.__annotations__)
_SCENARIO_NAMES = ", ".join(name.removeprefix("HarqGym/") for name in SCENARIOS)
_Scenario = Annotated[
    str | None,
    Argument(help=f"{_SCENARIO_NAMES}, which options change. [default: the ideal link]"),
]


def named_id(name: str) -> str:
    """The full id for one that may lack its namespace and its ``-v0``, in any letter case."""
    try:
        return full_id(name)
    except UnknownIdError:
        if re.search(r"-v\d+$", name.lower()):
            raise
    return full_id(f"{name}-v0")


def _keywords_of(env_ids: Sequence[str], any_keyword: Any) -> _options.Command:
    """The options of a link, with the defaults of these ids and this option for ``--set``."""

    def keywords(
        snr_db: Annotated[float | None, option("snr_db", env_ids)] = None,
        combining: Annotated[str | None, option("combining", env_ids)] = None,
        max_attempts: Annotated[int | None, option("max_attempts", env_ids)] = None,
        levels: Annotated[int | None, option("levels", env_ids)] = None,
        fading: Annotated[str | None, option("fading", env_ids)] = None,
        max_outage: Annotated[float | None, option("max_outage", env_ids)] = None,
        bler: _options.Bler = None,
        log_term: Annotated[bool | None, option("log_term", env_ids)] = None,
        estimation_noise: Annotated[bool | None, option("estimation_noise", env_ids)] = None,
        settings: Annotated[list[str] | None, any_keyword] = None,
    ) -> dict[str, Any]:
        options = {name: value for name, value in locals().items() if name in _LINK_KEYWORDS}
        return _options.keywords(settings, **{**options, "bler": _options.bler_tables(bler)})

    return keywords


def with_link(*left_out: str) -> Callable[[_options.Command], _options.Command]:
    """Give a command the link's options, but for those `left_out`, as a dict named `link`."""
    env_ids = [FEEDBACK] if "scenario" in left_out else _LINK_IDS

    @_options.grouped("given", _keywords_of(env_ids, set_option(_LINK_KEYWORDS, downlink=())))
    def link(scenario: _Scenario = None, *, given: dict[str, Any]) -> dict[str, Any]:
        _checks.known_keys("link setting", given, _LINK_KEYWORDS)
        if scenario is None:
            return given
        env_id = _checks.choice("scenario", named_id(scenario), _LINK_IDS)
        return {**SCENARIOS.get(env_id, {}), **given}

    return _options.grouped("link", link, left_out)


def with_keywords(
    *left_out: str, set_note: str = ""
) -> Callable[[_options.Command], _options.Command]:
    """The same options as `with_link`, unchecked and with no scenario, for an id of any family."""
    keywords = _keywords_of(COMPARED_IDS, set_option(_LINK_KEYWORDS, note=set_note))
    return _options.grouped("link", keywords, left_out)
