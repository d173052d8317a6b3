"""Tune any rule by simulated play, within a power budget and a cap on loss.

A rule declares its `Parameter` list, and a function that plays a batch of candidates on common
random numbers. `optimise` does the rest. `Search` and `finish` are its two steps, for a caller
that races several rules. Of these names, only `Parameter` is public.
"""

from harq_gym.baselines.search.evolution import CANDIDATES, Problem, Search, fresh_seed
from harq_gym.baselines.search.finishing import Result, finish, optimise
from harq_gym.baselines.search.parameters import Parameter, Values, stacked
from harq_gym.baselines.search.scanning import better_start
from harq_gym.baselines.search.tally import Limits, Tally

__all__ = [
    "CANDIDATES",
    "Limits",
    "Parameter",
    "Problem",
    "Result",
    "Search",
    "Tally",
    "Values",
    "better_start",
    "finish",
    "fresh_seed",
    "optimise",
    "stacked",
]
