"""The options that describe a link, written once for every command that takes one."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

from harq_gym import _checks
from harq_gym.benchmark.cli import _options
from harq_gym.keywords import LinkSettings
from harq_gym.scenarios import SCENARIOS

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
        f"Keys: {', '.join(LinkSettings.__annotations__)}.",
    ),
]


def _link(
    scenario: _Scenario = None,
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
    given = _options.keywords(settings, **{**options, "bler": _options.bler_tables(bler)})
    _checks.known_keys("link setting", given, LinkSettings.__annotations__)
    if scenario is None:
        return given
    short = scenario.removeprefix("harq_gym:").removeprefix("HarqGym/")
    name = _checks.choice("scenario", short if "-v" in short else f"{short}-v0", _SCENARIOS)
    return {**_SCENARIOS[name], **given}


def with_link(*left_out: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Put the link's options, but for those `left_out`, in place of a command's `link` parameter.

    The command then gets the keywords that they give as a dict.
    """
    options = inspect.signature(_link).parameters
    added = [parameter for name, parameter in options.items() if name not in left_out]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            link = _link(**{parameter.name: arguments.pop(parameter.name) for parameter in added})
            command(link=link, **arguments)

        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for own in inspect.signature(command).parameters.values()
            for parameter in (added if own.name == "link" else [own])
        ]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def describe(link: dict[str, Any], snr_db: float | None = None, in_words: bool = False) -> str:
    """A link in one line, for a heading. `in_words` spells out M and F."""
    rest = {"snr_db": 10, "combining": "inr", "max_attempts": 2, "levels": 2, **link}
    snr, rule, attempts, levels = (rest.pop(key) for key in [*rest][:4])
    size = f"M={attempts}, F={levels}"
    if in_words:
        size = f"up to {attempts} slots a packet, {math.log2(levels):.3g}-bit feedback"
    words = [f"{snr if snr_db is None else snr_db:g} dB", rule.upper(), size]
    words += [
        f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value!s:.80}"
        for key, value in rest.items()
        if key in LinkSettings.__annotations__ and (key, value) != ("fading", "rayleigh")
    ]
    return ", ".join(words)
