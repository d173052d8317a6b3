"""Declare a keyword of ``gym.make`` once, in the annotation of a typed field.

Its check, its JSON in ``task.kwargs()``, its help and its row in the manual follow from that.

>>> from typing import Annotated
>>> from harq_gym.core.values import integer
>>> class Settings:
...     users: Annotated[int, Keyword("How many are served.", integer(1, 64), default=1)]
>>> declared(Settings)["users"].check("users", 0)
Traceback (most recent call last):
ValueError: users must be an integer from 1 to 64; got 0
"""

import dataclasses
import inspect
import re
import typing
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from harq_gym.core.values import Values, literal

Function = TypeVar("Function", bound=Callable[..., Any])
_MARKDOWN_LINK = re.compile(r"\[([^]]+)\]\([^)]+\)")


class Derived(NamedTuple):
    """A default that follows from other keywords. Code sees None, and readers see `text`."""

    text: str = "derived"


@dataclasses.dataclass(frozen=True)
class Keyword:
    """The declaration of a keyword. Rules between keywords are in each family's ``make_task``.

    Attributes:
        meaning: A sentence or two of Markdown. A link is to a page of the manual.
        values: What it accepts. None passes too, if `default` is None or `Derived`.
        default: Its value when it is left out, written as a caller would give it.
        by_id: The ids that have another default.
    """

    meaning: str
    values: Values = dataclasses.field(repr=False)
    default: object = None
    by_id: Mapping[str, object] = dataclasses.field(default_factory=dict, repr=False)

    def check(self, name: str, value: object) -> Any:
        """Return `value` as a task keeps it."""
        if value is None and isinstance(self.default, Derived | None):
            return None
        return self.values.check(name, value)

    def default_on(self, env_id: str) -> Any:
        """The default on an id, or None where it is derived."""
        default = self.by_id.get(env_id, self.default)
        return None if isinstance(default, Derived) else default

    def default_text(self, env_id: str) -> str:
        """The default on an id, in Markdown."""
        default = self.by_id.get(env_id, self.default)
        if isinstance(default, Derived):
            return default.text
        return "none" if default is None else literal(default)


def declared(settings: type) -> dict[str, Keyword]:
    """The keywords that the annotations of a dataclass or a ``TypedDict`` declare, in order."""
    return {
        name: extra
        for name, annotation in typing.get_type_hints(settings, include_extras=True).items()
        for extra in typing.get_args(annotation)
        if isinstance(extra, Keyword)
    }


def json_values(record: Any, keywords: Mapping[str, Keyword]) -> dict[str, Any]:
    """Those fields of a dataclass that are `keywords`, as a caller could give them again."""
    values = {}
    for field in dataclasses.fields(record):
        if keyword := keywords.get(field.name):
            value = getattr(record, field.name)
            values[field.name] = None if value is None else keyword.values.to_json(value)
    return values


def defaults_text(keywords: Mapping[str, Keyword]) -> str:
    """From the keyword of each id: the first id's default, and then those that differ from it."""
    ids_by_default: dict[str, list[str]] = {}
    for env_id, keyword in keywords.items():
        ids = ids_by_default.setdefault(keyword.default_text(env_id), [])
        ids.append(f"`{env_id.rpartition('/')[2]}`")
    first, *others = ids_by_default
    exceptions = [f"{default} on {', '.join(ids_by_default[default])}" for default in others]
    return "; ".join([first, *exceptions])


def plain(markdown: str) -> str:
    """A declaration's text for a terminal, with no links or marks of code."""
    return _MARKDOWN_LINK.sub(r"\1", markdown).replace("`", "")


def listing(settings: type) -> Callable[[Function], Function]:
    """Name each key of a ``TypedDict`` before ``**``, for ``help`` and interactive completion."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, rest = signature.parameters.values()
        listed = [*parameters, *keyword_parameters(settings), rest]
        vars(function)["__signature__"] = signature.replace(parameters=listed)
        return function

    return decorate


def keyword_parameters(settings: type) -> list[inspect.Parameter]:
    """The keys of a ``TypedDict``, as optional keywords."""
    return [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=..., annotation=kind)
        for name, kind in typing.get_type_hints(settings).items()
    ]
