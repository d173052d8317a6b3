"""Show the keywords behind a function's ``**settings`` in its signature."""

import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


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
