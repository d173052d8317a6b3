"""Progress bars. They go to standard error, so that standard output holds only results."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(title: str | None, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. With no `title`, nothing is shown."""
    if title is None:
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False) as bar:
        job = bar.add_task(escape(title), total=total)
        yield lambda amount: bar.advance(job, amount)
