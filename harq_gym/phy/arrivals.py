"""How a user's packets arrive: by a model with a name, or as a file recorded them."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field

from harq_gym import _checks
from harq_gym._types import Ints
from harq_gym.phy._readers import count_file, options
from harq_gym.phy._readers.files import open_table

MODELS = ("full", "bernoulli", "poisson", "periodic")
_OPTIONS = ("column", "where", "delimiter", "header")


@dataclass(frozen=True)
class ArrivalTrace:
    """The packets of each slot, from ``"trace:PATH"``. Traces with the same counts are equal.

    Attributes:
        counts: None if a stored policy names a file that is not at hand.
    """

    digest: str = field(repr=False)
    spelling: str = field(compare=False)
    counts: Ints | None = field(default=None, compare=False, repr=False)

    @classmethod
    def from_spelling(cls, text: str) -> ArrivalTrace:
        """Read ``PATH,KEY=VALUE,...``, the text after ``trace:``."""
        path, given = options.parse("trace of arrivals", text, _OPTIONS)
        if not path:
            raise ValueError("a trace of arrivals is spelled 'trace:PATH,column=NAME'")
        column = given.get("column")
        reading = options.Reading.checked(*map(given.get, ("where", "delimiter", "header")))
        table = open_table(path, [column], reading, count_file.MAX_BYTES, count_file.MAX_ROWS)
        counts = count_file.read_counts(table, column)
        counts.flags.writeable = False
        digest = hashlib.sha256(counts.data).hexdigest()
        return cls(digest, f"trace:{options.to_text(path, given)}", counts)

    @property
    def load(self) -> float:
        """The mean packets in a slot."""
        return 1.0 if self.counts is None else float(self.counts.mean())

    @property
    def burst(self) -> int:
        """The most packets in a slot."""
        return 1 if self.counts is None else int(self.counts.max())

    def replayed(self) -> Ints:
        """The counts, for a link that is to be played."""
        if self.counts is None:
            raise ValueError(
                f"this policy's arrivals, {self.spelling}, are not at hand; pass them as arrivals"
            )
        return self.counts


Arrivals = str | ArrivalTrace


def as_arrivals(name: str, value: object) -> Arrivals:
    """Check the keyword `name`: one of `MODELS`, or a trace."""
    if isinstance(value, ArrivalTrace):
        return value
    if isinstance(value, str) and value.strip().lower().startswith("trace:"):
        return ArrivalTrace.from_spelling(value.partition(":")[2])
    return _checks.choice(name, value, [*MODELS, "trace:PATH"])


def spelling_of(arrivals: Arrivals) -> str:
    """The text that `as_arrivals` turns back into `arrivals`."""
    return arrivals if isinstance(arrivals, str) else arrivals.spelling
