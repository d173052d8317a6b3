"""The models of fading, by their text."""

from collections.abc import Callable
from typing import Any

from harq_gym import _checks
from harq_gym._ranges import SEPARATOR
from harq_gym.phy.fading.correlated import GaussMarkov, Jakes
from harq_gym.phy.fading.laws import Nakagami, Rayleigh, Rician, SciPyLaw
from harq_gym.phy.fading.process import Process


def _scipy_law(name: str, /, *args: float, **kwargs: float) -> Process:
    from scipy import stats

    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"scipy.stats has no continuous distribution {name!r}")
    return SciPyLaw(family(*args, **kwargs))


_MODELS: dict[str, Callable[..., Process]] = {
    "rayleigh": Rayleigh,
    "rician": Rician,
    "nakagami": Nakagami,
    "gauss-markov": GaussMarkov,
    "jakes": Jakes,
    "scipy": _scipy_law,
}
_FORMS = (
    "'rayleigh', 'rician:K', 'nakagami:M', 'gauss-markov:RHO', 'jakes:DOPPLER', "
    "'scipy:NAME,ARG,KEY=VALUE' or 'trace:PATH'"
)


def as_model(fading: object) -> Process:
    """`as_process`, for anything but the text of a trace."""
    if isinstance(fading, Process):
        return fading
    if isinstance(fading, str):
        return _parse(fading)
    if hasattr(fading, "dist") and hasattr(fading, "rvs"):
        return SciPyLaw(fading)
    raise ValueError(
        "fading must be a harq_gym.phy.fading.Process, a frozen scipy.stats distribution, "
        f"or one of {_FORMS}; got {fading!r}"
    )


def _parse(text: str) -> Process:
    name, _, rest = text.partition(":")
    name = _checks.choice("fading", name.strip(), [*_MODELS, "trace"])
    words = [word.strip() for word in rest.split(",") if word.strip()]
    args: list[Any] = [words.pop(0)] if name == "scipy" and words else []
    kwargs = {}
    is_range = SEPARATOR in rest
    if is_range and name != "jakes":
        raise ValueError(f"fading {text!r} has a range, which only 'jakes:LOW..HIGH' takes")
    parse = str if is_range else float  # `Jakes` reads its own range.
    try:
        for word in words:
            key, _, value = word.rpartition("=")
            if key:
                kwargs[key.strip()] = parse(value)
            else:
                args.append(parse(value))
    except ValueError:
        raise ValueError(f"fading {text!r} has a parameter that is not a number") from None
    try:
        return _MODELS[name](*args, **kwargs)
    except TypeError:
        raise ValueError(f"fading {text!r} has the wrong parameters; write {_FORMS}") from None
