"""The commands that find or show a protocol: tune, discover and show."""

import itertools
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from harq_gym import _checks, benchmark
from harq_gym._storage import refuse_another_policy, refuse_existing, write_atomically
from harq_gym.baselines.feedback.standard import SCHEMES, load_protocol
from harq_gym.benchmark._output import prepare_folder
from harq_gym.benchmark._printing import print_scores
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._link_options import with_link
from harq_gym.benchmark.feedback.printing import describe
from harq_gym.benchmark.feedback.recipes import SEARCHES
from harq_gym.benchmark.registry import recipe_named
from harq_gym.core.lookup import DEFAULT_ID
from harq_gym.envs.feedback.protocol import Protocol, as_protocol
from harq_gym.envs.feedback.protocol_file import FILE_NAME, holds_protocol, read_tables
from harq_gym.phy.fading import Trace

_DIAGRAM = "protocol.png"


@dataclass(frozen=True)
class _Search:
    """The options that tune and discover share."""

    effort: _options.Effort = 1.0
    seed: Annotated[int, Option(help="Decides the search and the evaluation.")] = 0
    evaluation_slots: _options.EvaluationSlots = 4_000_000
    out: Annotated[
        Path | None,
        Option(help="The folder for the protocol and its diagram. [default: a new one in results]"),
    ] = None
    overwrite: Annotated[bool, Option("--overwrite", help="Replace what is in --out.")] = False
    quiet: _options.Quiet = False


@with_link()
@_options.grouped("search", _Search)
def tune(
    scheme: Annotated[str, Argument(help=f"{', '.join(SCHEMES)}.")],
    link: dict[str, Any],
    search: _Search,
) -> None:
    """Fit a standard scheme to a link by simulation, and print, draw and save it.

    Of a trace, the first 70% is for tuning, and the rest gives the scores.
    """
    scheme = _checks.choice("scheme", scheme.removeprefix("tuned-"), SCHEMES)
    _find(scheme, link, search)


@with_link()
@_options.grouped("search", _Search)
def discover(
    link: dict[str, Any],
    search: _Search,
    adapt_rate: Annotated[
        bool, Option("--adapt-rate", help="Let each packet have its own rate.")
    ] = False,
) -> None:
    """Learn a whole protocol for a link, and print, draw and save it.

    Ctrl-C saves the best so far. Of a trace, the first 70% is for learning and choosing, and the
    rest gives the scores.
    """
    scheme = "discovered-adaptive" if adapt_rate else "discovered"
    _find(scheme, link, search)


def show(
    path: Annotated[
        Path, Argument(help="A saved protocol, a JSON file of its tables, or a comparison.")
    ],
    diagram: Annotated[
        Path | None, Option(help="Draw the protocol in this PNG, PDF or SVG file.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the --diagram file.")] = False,
) -> None:
    """Print a stored protocol or comparison."""
    if _holds_comparison(path):
        from harq_gym.benchmark.comparison import comparison_class, read_comparison

        if diagram:
            raise ValueError(f"--diagram needs a protocol, and {path} is a comparison")
        settings, rows = read_comparison(path)
        for _, table in itertools.groupby(rows, lambda row: row.snr_db):
            comparison_class(settings.get("env_id", DEFAULT_ID)).print_rows(list(table), settings)
        return
    policy = load_protocol(path) if holds_protocol(path) else None
    protocol = policy.protocol if policy else as_protocol(read_tables(path))
    if diagram:
        _checks.choice("the suffix of --diagram", diagram.suffix[1:], ("png", "pdf", "svg"))
        refuse_existing(diagram, overwrite)
    print(policy or protocol)
    if diagram:
        _draw(protocol, None, diagram)


def _holds_comparison(path: Path) -> bool:
    if path.is_dir():
        return (path / "compare.json").is_file() and not (path / FILE_NAME).exists()
    try:
        return bool(json.loads(path.read_bytes())["format"] == "harq-gym/comparison")
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return path.name == "compare.json"


def _find(scheme: str, settings: dict[str, Any], search: _Search) -> None:
    from harq_gym.benchmark.feedback.comparison import Link

    link, seed, out, overwrite = Link(settings), search.seed, search.out, search.overwrite
    slots = _checks.integer("evaluation_slots", search.evaluation_slots, 100)
    if out is None:
        names = itertools.chain([scheme], (f"{scheme}-{n}" for n in itertools.count(2)))
        folders = (Path("results", name) for name in names)
        out = next(at for at in folders if overwrite or not (at / FILE_NAME).exists())
    refuse_another_policy(out / FILE_NAME)
    for name in (FILE_NAME, _DIAGRAM):
        refuse_existing(out / name, overwrite)
    prepare_folder(out)

    recipe = SEARCHES[recipe_named(scheme, "compare").name]
    policy = link.search(recipe.name, seed, search.effort, progress=not search.quiet)
    title = f"{recipe.title}: {describe(settings)}"
    # It is printed first, so that the result survives a failure to save it.
    print(f"{title}\n\n{policy}\n")
    print(f"Saved the protocol in {policy.save(out / FILE_NAME, overwrite)}")
    try:
        _draw(policy.protocol, f"{recipe.title} at {policy.task.snr_db:g} dB", out / _DIAGRAM)
    except ValueError as error:
        (out / _DIAGRAM).unlink(missing_ok=True)  # It would show the protocol that was replaced.
        warnings.warn(str(error), stacklevel=1)
    if policy.record.get("interrupted"):
        raise KeyboardInterrupt
    scores = benchmark.evaluate(policy, None, {"fading": link.test_fading}, seed + 1, slots=slots)
    held_out = isinstance(link.test_fading, Trace)
    print_scores(f"\nOn {'the last 30% of the trace' if held_out else 'new gains'}", scores)


def _draw(protocol: Protocol, title: str | None, file: Path) -> None:
    from harq_gym.benchmark.plotstyle import figure_bytes

    write_atomically(file, figure_bytes(protocol.draw(title), file.suffix[1:].lower()))
    print(f"Drew its {'rule' if protocol.rule else 'states'} in {file}")
