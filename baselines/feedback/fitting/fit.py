"""Fit one scheme to a link with the shared search, and make a policy of the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.baselines.feedback.fitting.design import Design, assemble
from harq_gym.baselines.feedback.fitting.scheme import DESIGN_GAIN, Scheme
from harq_gym.baselines.feedback.fitting.trials import Trials
from harq_gym.baselines.search import (
    CANDIDATES,
    Problem,
    Result,
    Search,
    Tally,
    Values,
    finish,
    fresh_seed,
)
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.receiver import OuterLoop, ProtocolPolicy, reachable_cases

__all__ = ["CLOSING", "OPENING", "Finalist", "Fit", "OutageCapError", "ranked"]

#: The generations and links of a first look at a scheme, and of the search that completes it.
OPENING, CLOSING = (22, 128), (40, 256)
#: The scan of the design gain, in its steps, and what a step must earn in log throughput.
_SCAN, _SCAN_COST = np.linspace(-10 / 3, 20 / 3, CANDIDATES), 3e-4
#: The links of the last trial at an effort of 1, and the fewest: without a cap, and with one.
_FINAL_LINKS, _FINAL_CAPPED_LINKS = (14_000, 512), (24_000, 2048)
#: An outer loop takes the largest of these steps that keeps this share of the best score.
_LOOP_STEPS, _LOOP_SHARE = (0.03, 0.01, 0.003, 0.001), 0.998
#: A protocol of more states than this is shown as its scheme's rule, if there is one.
_READABLE_STATES = 16


class Fit:
    """The search for one scheme's parameters."""

    def __init__(self, trials: Trials, scheme: Scheme) -> None:
        self.trials, self.scheme = trials, scheme
        problem = Problem(scheme.parameters, self._play, trials.link.limits)
        # A cap changes what power is worth, so the search then starts from its own guess.
        multipliers = None if problem.limits.max_outage else np.array([trials.link.elasticity, 0])
        start = self._scanned(Search(problem, trials.rng, multipliers=multipliers))
        self.search = Search(problem, trials.rng, start, multipliers)

    def advance(self, generations: int, links: int) -> None:
        """Run some generations. The effort scales both numbers."""
        self.search.advance(self.trials.scaled(generations), self.trials.scaled(links))

    def merit(self, judge: Trials, links: int, seed: int) -> float:
        """The log throughput that the best candidate would have, exactly at the limits."""
        design = self.scheme.build(**self.search.best)
        return self.search.merits(judge.play([design], links, seed)).item()

    def finished(self) -> Finalist:
        """The best candidate, calibrated to the budget and the cap.

        Raises:
            OutageCapError: If no candidate surely meets the cap.
        """
        cap = self.trials.link.limits.max_outage
        links, fewest = _FINAL_CAPPED_LINKS if cap else _FINAL_LINKS
        result = finish(self.search, max(math.ceil(links * self.trials.effort), fewest))
        if cap and not result.meets_cap:
            raise OutageCapError(cap, result.tally.loss().item())
        design = self.scheme.build(**result.values)
        loop = self._outer_loop(design) if self.scheme.outer_loop else None
        return Finalist(self, result, design, loop)

    def _play(self, candidates: Sequence[Values], links: int, seed: int) -> Tally:
        return self.trials.play([self.scheme.build(**each) for each in candidates], links, seed)

    def _scanned(self, search: Search) -> Values:
        """The scheme's start, at the best of a wide range of rates."""
        gain = next((each for each in self.scheme.parameters if each.name == DESIGN_GAIN), None)
        if gain is None or gain.step is None:
            return {}
        starts = [{DESIGN_GAIN: gain.start * math.exp(gain.step * steps)} for steps in _SCAN]
        tally = search.play([search.space.point(each) for each in starts], self.trials.scaled(256))
        return starts[np.argmax(search.merits(tally) - _SCAN_COST * np.abs(_SCAN))]

    def _outer_loop(self, design: Design) -> OuterLoop:
        """Aim at the error rate of the tuned margin, with the largest step that costs little."""
        trials, limits = self.trials, self.trials.link.limits
        target = trials.first_attempt_errors(design, trials.scaled(4096))
        loops = [OuterLoop(target, step) for step in _LOOP_STEPS]
        if limits.max_outage:  # A wandering margin would lose more packets.
            return loops[-1]
        seed, links = fresh_seed(trials.rng), trials.scaled(384)
        scores = np.ravel(
            [limits.score(trials.play([design], links, seed, loop)) for loop in loops]
        )
        return loops[int(np.argmax(scores >= _LOOP_SHARE * scores.max()))]


class Finalist(NamedTuple):
    """A finished fit."""

    fit: Fit
    result: Result
    design: Design
    loop: OuterLoop | None

    def policy(self, **record: Any) -> ProtocolPolicy:
        """It as a policy, less the states that it never reaches.

        The task's reward charges power at the search's multiplier.
        """
        trials, scheme, tally = self.fit.trials, self.fit.scheme, self.result.tally
        link, design, throughput = trials.link, self.design, tally.throughput.item()
        cases = reachable_cases(design.restarts, design.next_states, link.max_attempts)
        kept = np.asarray(cases.any(axis=1))
        protocols, receiver = assemble([design.restricted(kept)], link, self.loop)
        rule = None
        if scheme.rule and kept.sum() > _READABLE_STATES:
            rule = scheme.rule(**self.result.values).restricted(kept)
        powers, rates, restarts, next_states = (table[0] for table in protocols)
        protocol = Protocol(powers, rates, restarts, next_states, rule=rule)
        price = (
            self.fit.search.multipliers[0] * throughput / (link.task.budget - link.limits.pilots)
        )
        record |= {
            "family": scheme.name,
            "parameters": {
                name: np.asarray(value).tolist() for name, value in self.result.values.items()
            },
            "seed": link.seed,
            "effort": trials.effort,
            "slots": trials.slots,
            "throughput": throughput,
            "power": tally.power.item(),
            "outage": tally.outage.item(),
            "bit_outage": tally.bit_outage.item(),
        }
        return ProtocolPolicy(link.task_with(protocol, float(price)), receiver, record)


def ranked(fits: Sequence[Fit], judge: Trials, links: int) -> dict[Fit, float]:
    """Each fit's merit in a trial on common channels, from best to worst."""
    seed, links = fresh_seed(judge.rng), max(math.ceil(links * judge.effort), 128)
    merits = {fit: fit.merit(judge, links, seed) for fit in fits}
    return dict(sorted(merits.items(), key=lambda item: -item[1]))
