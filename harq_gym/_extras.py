"""Errors that say which optional extra to install."""

from collections.abc import Iterator
from contextlib import contextmanager


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


@contextmanager
def needs(extra: str, what: str) -> Iterator[None]:
    """Explain a failed import inside the block."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{what} needs the '{extra}' extra of harq-gym ({error.name} is missing): "
            f'run pip install ".[{extra}]" in a clone'
        ) from error
