"""The ``speed`` command."""

from typing import Annotated

from typer import Option

from harq_gym._progress import activity
from harq_gym._storage import versions
from harq_gym.benchmark._printing import print_json, print_table
from harq_gym.benchmark.cli import _options


def speed(
    seconds: Annotated[float, Option(help="The length of each race.")] = 1.5,
    as_json: _options.AsJson = False,
) -> None:
    """Race the environments against CartPole, and time the solvers."""
    from harq_gym.benchmark.speed import races, timings

    with activity("Racing the environments"):
        raced = list(races(seconds))
    with activity("Timing the solvers"):
        timed = list(timings())
    if as_json:
        figures = {
            "races": [race._asdict() for race in raced],
            "timings": [timing._asdict() for timing in timed],
        }
        return print_json({"format_version": 1, **figures, "versions": versions()})
    print_table(
        "Millions of steps per second, with random actions and full info",
        ("id", "path", "against", "ours", "theirs", "ratio", "target", ""),
        [
            (
                race.env_id.removeprefix("HarqGym/"),
                race.path,
                race.rival,
                *(f"{value:.3g}" for value in (race.ours / 1e6, race.theirs / 1e6, race.ratio)),
                race.target and f"{race.target:g}",
                _verdict(race.target is None or race.ratio >= race.target),
            )
            for race in raced
        ],
        text=3,
    )
    rows = [(t.what, f"{t.seconds:.2f}", t.target, _verdict(t.seconds <= t.target)) for t in timed]
    return print_table("Seconds, with nothing cached", ("call", "seconds", "target", ""), rows)


def _verdict(met: bool) -> str:
    return "" if met else "missed"
