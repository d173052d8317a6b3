"""A link in words."""

import math
from collections.abc import Mapping
from typing import Any

from harq_gym.envs.feedback.keywords import LinkSettings


def describe(link: Mapping[str, Any], snr_db: float | None = None, in_words: bool = False) -> str:
    """A link in one line, for a heading. `in_words` spells out M and F."""
    rest = {"snr_db": 10, "combining": "inr", "max_attempts": 2, "levels": 2, **link}
    snr, rule, attempts, levels = (rest.pop(key) for key in [*rest][:4])
    size = f"M={attempts}, F={levels}"
    if in_words:
        size = f"up to {attempts} slots a packet, {math.log2(levels):.3g}-bit feedback"
    words = [f"{snr if snr_db is None else snr_db:g} dB", rule.upper(), size]
    words += [
        f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value!s:.80}"
        for key, value in rest.items()
        if key in LinkSettings.__annotations__ and (key, value) != ("fading", "rayleigh")
    ]
    return ", ".join(words)
