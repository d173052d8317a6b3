"""The options that several commands share."""

import json
from typing import Annotated, Any

from typer import Option

from harq_gym.baselines.defaults import SETTINGS

SnrDb = Annotated[
    float | None, Option(help="Mean SNR in dB, which sets the power budget. [default: 10]")
]
Combining = Annotated[str | None, Option(help="alo, rtd or inr. [default: inr]")]
MaxAttempts = Annotated[int | None, Option(help="The most slots for a packet, M. [default: 2]")]
Levels = Annotated[int | None, Option(help="Feedback symbols, F. [default: 2, or 32 on Power-v0]")]
Fading = Annotated[
    str | None,
    Option(
        help="rayleigh, rician:K, nakagami:M or scipy:NAME,ARG. To train or evaluate, also "
        "gauss-markov:RHO, jakes:DOPPLER or trace:PATH,column=NAME. [default: rayleigh]"
    ),
]
Codebook = Annotated[str | None, Option(help="threshold, classical or best, on Feedback-v0.")]
TaskSettings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Any keyword of gym.make, with a JSON value or plain text. Repeat it. "
        f"Keys: {', '.join(SETTINGS)}.",
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress bar.")]


def keywords(pairs: list[str] | None = None, **options: Any) -> dict[str, Any]:
    """Join the options that were given and the KEY=VALUE `pairs`."""
    given = {name: value for name, value in options.items() if value is not None}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise ValueError(f"a setting must be written KEY=VALUE; got {pair!r}")
        if (key := key.replace("-", "_")) in given:
            raise ValueError(f"{key} is given twice")
        try:
            given[key] = None if text.lower() == "none" else json.loads(text)
        except ValueError:
            given[key] = text
    return given
