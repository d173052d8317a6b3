"""The options that several commands share."""

import functools
import inspect
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from harq_gym.benchmark.feedback.recipes import SEARCH_TITLES
from harq_gym.envs.feedback.keywords import DEFAULTS
from harq_gym.envs.feedback.protocol_file import read_tables

Command = Callable[..., Any]
IidFading = Annotated[
    str | None,
    Option(
        help="An iid law: rayleigh, rician:K, nakagami:M or scipy:NAME,ARG. "
        f"[default: {DEFAULTS['fading']}]"
    ),
]
Bler = Annotated[
    list[str] | None,
    Option(
        metavar="[RATE=]PATH",
        help="A file of the code's block error rate against SNR. Repeat it with RATE= for a table "
        "for each rate. Options may follow the path, as in codes.json,where=mcs:14.",
    ),
]
ProtocolFile = Annotated[
    Path | None,
    Option(help="On Protocol-v0: a saved protocol, or a JSON file of its four tables."),
]
Schemes = Annotated[
    list[str] | None,
    Option(
        help="Fit only this scheme, or none. Repeat it. It is any algorithm of a sweep, or your "
        "own module:name, which is a Rule or a function. [default: the id's rules, which on "
        f"Feedback-v0 are {', '.join(SEARCH_TITLES)}]"
    ),
]
Effort = Annotated[float, Option(help="Scales the time that tuning and discovery take.")]
EvaluationSlots = Annotated[int, Option(help="Slots on which each policy is scored.")]
Workers = Annotated[
    int | None,
    Option("--workers", "--jobs", "-j", help="Local processes. [default: one for each core]"),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress bar.")]


def grouped(
    name: str, group: Callable[..., Any], left_out: Sequence[str] = ()
) -> Callable[[Command], Command]:
    """Put the options that `group` takes in place of a command's parameter `name`.

    The command then gets, under that name, what `group` makes of them.
    """
    options = inspect.signature(group).parameters
    added = [parameter for key, parameter in options.items() if key not in left_out]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> Any:
            given = [parameter for parameter in added if parameter.name in arguments]
            value = group(**{parameter.name: arguments.pop(parameter.name) for parameter in given})
            return command(**{name: value}, **arguments)

        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for own in inspect.signature(command).parameters.values()
            for parameter in (added if own.name == name else [own])
        ]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def keywords(pairs: list[str] | None = None, **options: Any) -> dict[str, Any]:
    """Join the options that were given and the KEY=VALUE `pairs`."""
    given = {name: value for name, value in options.items() if value is not None}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise ValueError(f"a setting must be written KEY=VALUE; got {pair!r}")
        if (key := key.replace("-", "_")) in given:
            raise ValueError(f"{key} is given twice")
        try:
            given[key] = None if text.lower() == "none" else json.loads(text)
        except ValueError:
            given[key] = text
    return given


def protocol_tables(path: Path | None) -> dict[str, Any] | None:
    """The value of ``protocol=`` for the option `ProtocolFile`."""
    return None if path is None else read_tables(path)


def bler_tables(files: list[str] | None) -> str | dict[str, str] | None:
    """The value of ``bler=`` for the option `Bler`."""
    if not files:
        return None
    rated = [re.fullmatch(r"\s*([\d.]+)\s*=(.+)", text) for text in files]
    if len(files) == 1 and not rated[0]:
        return files[0]
    tables = {match[1]: match[2] for match in rated if match}
    if len(tables) < len(files):
        raise ValueError(f"each --bler of several needs its own rate, as RATE=PATH; got {files}")
    return tables


def chosen_schemes(names: list[str] | None, every: Sequence[str]) -> list[str]:
    """The schemes that the option `Schemes` asks for."""
    return [] if names == ["none"] else list(names or every)
