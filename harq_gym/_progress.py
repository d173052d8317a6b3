"""Progress bars. They go to standard error, so that standard output holds only results."""

from __future__ import annotations

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")
R = TypeVar("R")
#: Seconds for which an `activity` runs unseen, so that quick work stays quiet.
PATIENCE = 1.0
# Two displays would overwrite each other, so an activity joins the one that is open.
_displays: list[Progress] = []


@contextmanager
def progress_bar(title: str | None, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. With no `title`, nothing is shown."""
    if title is None:
        yield lambda amount: None
        return
    from rich.markup import escape

    with _display(transient=False) as display, display:
        job = display.add_task(escape(title), total=total)
        yield lambda amount: display.advance(job, amount)


@contextmanager
def activity(title: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Show work that nobody asked to watch, if it lasts, and erase it afterwards.

    Only the main thread of the main process shows anything, and only on a terminal.
    """
    if not _watched():
        yield lambda amount: None
        return
    from rich.markup import escape

    with ExitStack() as stack:
        display = _displays[-1] if _displays else stack.enter_context(_delayed_display())
        job = display.add_task(escape(title), total=total)
        stack.callback(display.remove_task, job)
        yield lambda amount: display.advance(job, amount)


def each(title: str, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Do `work` on each item, as an `activity`."""
    results = []
    with activity(title, len(items)) as advance:
        for item in items:
            results.append(work(item))
            advance(1)
    return results


def _watched() -> bool:
    # An open display replaces sys.stderr with a proxy, which in Rich 13 denies being a terminal.
    stream = _displays[-1].console.file if _displays else sys.stderr
    return (
        threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
        and getattr(stream, "isatty", bool)()
    )


@contextmanager
def _display(transient: bool) -> Iterator[Progress]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    display = Progress(
        console=console, refresh_per_second=4, redirect_stdout=False, transient=transient
    )
    _displays.append(display)
    try:
        yield display
    finally:
        _displays.remove(display)


@contextmanager
def _delayed_display() -> Iterator[Progress]:
    with _display(transient=True) as display:
        timer = threading.Timer(PATIENCE, display.start)
        timer.start()
        try:
            yield display
        finally:
            timer.cancel()
            timer.join()
            if display.live.is_started:
                display.stop()
