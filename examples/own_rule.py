"""A scheduler in ten lines, tuned as the built-in ones are, and set against the strongest of them.

python examples/own_rule.py [EFFORT]
"""

import sys

import numpy as np

from harq_gym.agents import load
from harq_gym.baselines import Parameter, Rule, tune
from harq_gym.baselines.downlink.rules import CqiPredictor
from harq_gym.benchmark import difference


class Backlog(Rule):
    """Serves the user with the highest capacity, weighted by the packets that wait."""

    @classmethod
    def tunable(cls, task):
        return [Parameter("exponent", "of the backlog", start=1, low=0, high=4)]

    def priority(self, seen, memory):
        backlog = seen.queue + seen.block_packets
        return np.log2(1 + seen.snr) * backlog ** self.parameters["exponent"]


class BacklogPredictor(Backlog, CqiPredictor):
    """The same, with the rates that max-weight has."""


def report(rule, rival, slots):
    gain = difference(rule, rival, slots=slots)
    low, high = gain.intervals["outage"]
    print(
        f"{rule.name} loses {gain.first.outage:.2%} of packets, and {rival.name} "
        f"{gain.second.outage:.2%}: {gain.outage:+.2%} (95% interval {low:+.2%} to {high:+.2%})"
    )


if __name__ == "__main__":
    effort = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
    schemes = (Backlog, BacklogPredictor, "m-lwdf", "max-weight")
    rules = [tune(scheme, effort=effort) for scheme in schemes]
    for rule in rules:
        print(repr(rule))

    backlog, backlog_predictor, m_lwdf, strongest = rules
    slots = max(round(1_000_000 * effort), 1000)
    report(backlog, m_lwdf, slots)
    report(backlog, strongest, slots)
    report(backlog_predictor, strongest, slots)

    file = backlog_predictor.save("results/own_rule", overwrite=True)
    print(f"{file} holds {load(file)}")
