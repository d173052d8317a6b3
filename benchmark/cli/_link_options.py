"""The options that describe a link, written once for every command that takes one."""

from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

from harq_gym import _checks
from harq_gym.benchmark.cli import _options
from harq_gym.envs.feedback.keywords import LinkSettings
from harq_gym.envs.feedback.scenarios import SCENARIOS

_SCENARIOS = {name.removeprefix("HarqGym/"): link for name, link in SCENARIOS.items()}
_Scenario = Annotated[
    str | None,
    Argument(help=f"{', '.join(_SCENARIOS)}, which options change. [default: the ideal link]"),
]
_Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Any keyword of the link, with a JSON value or plain text. Repeat it. "
        f"Keys of the feedback links: {', '.join(LinkSettings.__annotations__)}.",
    ),
]


def _keywords(
    snr_db: _options.SnrDb = None,
    combining: _options.Combining = None,
    max_attempts: _options.MaxAttempts = None,
    levels: Annotated[int | None, Option(help="Feedback symbols, F. [default: 2]")] = None,
    fading: _options.Fading = None,
    max_outage: _options.MaxOutage = None,
    bler: _options.Bler = None,
    log_term: _options.LogTerm = None,
    estimation_noise: _options.EstimationNoise = None,
    settings: _Settings = None,
) -> dict[str, Any]:
    options = {
        name: value for name, value in locals().items() if name in LinkSettings.__annotations__
    }
    return _options.keywords(settings, **{**options, "bler": _options.bler_tables(bler)})


@_options.grouped("given", _keywords)
def _link(scenario: _Scenario = None, *, given: dict[str, Any]) -> dict[str, Any]:
    _checks.known_keys("link setting", given, LinkSettings.__annotations__)
    if scenario is None:
        return given
    short = scenario.removeprefix("harq_gym:").removeprefix("HarqGym/")
    name = _checks.choice("scenario", short if "-v" in short else f"{short}-v0", _SCENARIOS)
    return {**_SCENARIOS[name], **given}


def with_link(*left_out: str) -> Callable[[_options.Command], _options.Command]:
    """Give a command the link's options, but for those `left_out`, as a dict named `link`."""
    return _options.grouped("link", _link, left_out)


def with_keywords(*left_out: str) -> Callable[[_options.Command], _options.Command]:
    """The same options as `with_link`, unchecked and with no scenario, for an id of any family."""
    return _options.grouped("link", _keywords, left_out)
