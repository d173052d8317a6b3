"""The ``harq-gym`` command."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import harq_gym
from harq_gym._extras import MissingExtraError
from harq_gym._signals import sigterm_as_interrupt
from harq_gym.benchmark.cli import (
    _analysis,
    _benchmark_command,
    _compare_command,
    _figure_commands,
    _load_command,
    _policy_commands,
    _ranges_command,
    _search_commands,
    _speed_command,
    _train_command,
)

__all__ = ["main"]

_app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    _compare_command.compare,
    _search_commands.discover,
    _search_commands.tune,
    _analysis.solve,
    _train_command.train,
    _policy_commands.export,
    _policy_commands.evaluate,
    _policy_commands.show,
    _benchmark_command.benchmark,
    _benchmark_command.shipped,
    _figure_commands.doppler,
    _figure_commands.outage_cap,
    _load_command.load,
    _ranges_command.ranges,
    _analysis.reproduce,
    _speed_command.speed,
):
    _app.command(short_help=str(_command.__doc__).partition("\n")[0])(_command)


@_app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Reinforcement learning for HARQ power control, with exact baselines. Begin with compare."""
    if version:
        print(f"harq-gym {harq_gym.__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def main(args: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A user's mistake is one line on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A terminal's encoding must not lose a result.
    with warnings.catch_warnings(), sigterm_as_interrupt() as terminated:
        warnings.showwarning = lambda message, *_: _say("warning", message)
        try:
            status = _app(args, prog_name="harq-gym", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            status = 130
        except Exception as error:
            # Typer does not export the class of its usage errors.
            usage = getattr(error, "format_message", None)
            expected = isinstance(error, ValueError | OSError | MissingExtraError)
            if not (usage or expected) or os.environ.get("HARQ_GYM_TRACEBACK"):
                raise
            notes = [f"({note})" for note in getattr(error, "__notes__", ())]
            _say("error", usage() if usage else " ".join([str(error), *notes]))
            return 2
    if status == 130:
        _say("stopped", "interrupted; what was already saved is kept")
    return 128 + signal.SIGTERM if terminated() else int(status)


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)
