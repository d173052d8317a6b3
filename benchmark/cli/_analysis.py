"""The commands that need no learning: solve and reproduce."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from harq_gym import baselines
from harq_gym.baselines.feedback.schemes import SCHEMES
from harq_gym.benchmark._printing import print_json, print_table
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._keyword_help import option
from harq_gym.envs.feedback.ids import FEEDBACK


def solve(
    scheme: Annotated[str, Argument(help=f"{', '.join(SCHEMES)}.")],
    snr_db: Annotated[float | None, option("snr_db", [FEEDBACK])] = None,
    combining: Annotated[str | None, option("combining", [FEEDBACK])] = None,
    max_attempts: Annotated[
        float | None, Option(help="The most slots for a packet, M, or inf. [default: the scheme's]")
    ] = None,
    levels: Annotated[
        float | None, Option(help="Feedback symbols, F, or inf. [default: the scheme's]")
    ] = None,
    fading: _options.IidFading = None,
    rate: Annotated[
        float | None, Option(help="Fix the rate in bits, and do not optimise it.")
    ] = None,
    peak_power: Annotated[float | None, Option(help="The most linear power in one slot.")] = None,
    max_outage: Annotated[float | None, option("max_outage", [FEEDBACK])] = None,
    as_json: _options.AsJson = False,
) -> None:
    """Optimise one of the paper's schemes, and print its throughput and codebook."""
    link = _options.keywords(
        snr_db=snr_db, combining=combining, max_attempts=max_attempts, levels=levels, fading=fading
    )
    best = baselines.solve(scheme, **link, rate=rate, peak_power=peak_power, max_outage=max_outage)
    if as_json:
        return print_json(best.to_dict())
    figures = [
        ("throughput (bits per channel use)", best.throughput),
        ("rate (bits per channel use)", best.rate),
        ("mean power", best.power),
        ("outage", best.outage),
        ("delay (slots)", best.delay),
    ]
    print_table(
        f"{best.scheme} at {best.snr_db:g} dB: {best.combining.upper()}, "
        f"M={best.max_attempts:g}, F={best.levels:g}",
        ("figure", "value"),
        [figure for figure in figures if figure[1] is not None],
    )
    if codebook := best.codebook:
        rows = [
            (attempt, level, *entry)
            for attempt, tables in enumerate(
                zip(best.powers, best.thresholds, codebook.ends, strict=True)
            )
            for level, entry in enumerate(zip(*tables, strict=True))
        ]
        header = ("attempt", "level", "power", "threshold", "ends")
        return print_table(
            "Codebook. A level decodes from its threshold on the scaled gain.", header, rows, 0
        )
    for name, table in (("power", best.powers), ("threshold", best.thresholds)):
        if table and table[0]:
            print_table(f"{name.capitalize()}s", ("index", name), enumerate(table[0]), 0)
    return None


def reproduce(
    out: Annotated[Path, Option(help="The folder for the files.")] = Path("results/paper"),
    snr_db: Annotated[
        list[float] | None, Option(help="An SNR of the curves. Repeat it. [default: -25 to 25]")
    ] = None,
    quiet: _options.Quiet = False,
) -> None:
    """Draw the paper's figures as PNG and PDF, and write their numbers as CSV."""
    from harq_gym.benchmark.feedback.reproduce import reproduce as draw

    paths = draw(out, progress=not quiet, **_options.keywords(snrs_db=snr_db or None))
    print(f"Wrote {len(paths)} files in {out}")
