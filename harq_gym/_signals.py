"""Ctrl-C, and the SIGTERM that a cluster sends at its time limit."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


@contextmanager
def deferred_stop() -> Iterator[Callable[[], bool]]:
    """Hold Ctrl-C and SIGTERM back until the block ends, and yield a test for whether one came.

    A learner that is stopped in the middle of an update has nothing sound to save. A second
    signal is not held back.
    """
    received: list[tuple[int, FrameType | None]] = []
    handlers: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def note(number: int, frame: FrameType | None) -> None:
        received.append((number, frame))
        restore()

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                handlers[number] = signal.signal(number, note)
    try:
        yield lambda: bool(received)
    finally:
        restore()
    if received:
        first, frame = received[0]
        if callable(handler := handlers[first]):
            handler(first, frame)  # For Ctrl-C this raises KeyboardInterrupt.
        raise SystemExit(128 + first)


@contextmanager
def sigterm_as_interrupt() -> Iterator[Callable[[], bool]]:
    """Let SIGTERM raise ``KeyboardInterrupt`` in the block, and yield a test for whether it did.

    A handler that the program has set stays in place.
    """
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) == 1:  # A cluster may signal twice, and the second must not stop a save.
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if ours := is_main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, interrupt)
    try:
        yield lambda: bool(received)
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
