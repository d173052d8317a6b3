"""Advice for curves that are keyed by MCS index, where `bler` wants their rates."""

from collections.abc import Collection

from harq_gym.phy.nr import MCS_TABLES


def mcs_advice(keys: Collection[float], table: str | None = None) -> str:
    """A sentence with the rates of `keys` as MCSs of `table`, or else of each table.

    It is empty if they cannot be MCS indices.

    >>> mcs_advice([4], "nr-64qam")
    " If 4 means an MCS index, give its rate in bits per channel use: [0.6016] in 'nr-64qam'."
    """
    readings = []
    for name in [table] if table else MCS_TABLES:
        schemes = MCS_TABLES[name]
        if all(key in range(len(schemes)) for key in keys):
            rates = [round(schemes[int(key)].rate, 4) for key in keys]
            readings.append(f"{rates} in {name!r}")
    if not readings:
        return ""
    listed = ", ".join(f"{key:g}" for key in keys)
    meaning = "means an MCS index, give its rate"
    if len(keys) > 1:
        meaning = "mean MCS indices, give their rates"
    return f" If {listed} {meaning} in bits per channel use: {', or '.join(readings)}."
