"""Learn a protocol's tables and its receiver together, from simulated play alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Unpack

from harq_gym import _checks
from harq_gym.agents.feedback._structures import informed_ack_nack, remembering
from harq_gym.baselines.feedback.fitting.calibration import (
    Finalist,
    OutageCapError,
    calibrated,
    score,
)
from harq_gym.baselines.feedback.fitting.drafts import Family
from harq_gym.baselines.feedback.fitting.evolution import CLOSING, OPENING, Search, ranked
from harq_gym.baselines.feedback.fitting.families import STANDARD, chain
from harq_gym.baselines.feedback.fitting.ladders import Ladder, ladders
from harq_gym.baselines.feedback.fitting.setting import Setting
from harq_gym.baselines.feedback.fitting.trials import Trials
from harq_gym.envs.feedback.keywords import LinkSettings, named_keywords
from harq_gym.envs.feedback.receiver import OuterLoop, ProtocolPolicy

__all__ = ["discover"]

#: For each round: how many searches go on, how far in log throughput they may trail the leader,
#: and their generations and links.
_ROUNDS = ((5, 0.08, 25, 192), (3, 0.02, 30, 256), (1, 0.0, 50, 512))
#: A standard scheme this near the leader is tuned in full, and meets it in the last trial.
_NEAR = 0.03
#: A protocol must win that trial by this share to be preferred to one with fewer states.
_TIE = 0.001


@named_keywords
def discover(
    seed: int = 0,
    adapt_rate: bool = False,
    *,
    effort: float = 1.0,
    progress: bool | None = None,
    validation: object = None,
    **link: Unpack[LinkSettings],
) -> ProtocolPolicy:
    """Find a protocol and its receiver for a link, with no fading law and no solver.

    The standard schemes race against forms that extend them. Ctrl-C ends the race early: the
    best so far is then returned, with ``record["interrupted"]`` set.

    Args:
        seed: Picks the channels and the search's steps.
        adapt_rate: Whether packets may differ in rate.
        effort: Scales the number of slots that are simulated, and so the time.
        progress: Whether to show a bar. By default, one shows on a terminal.
        validation: Other fading, such as a second part of a trace. Each form is still fitted
            to `fading`, and this one decides between the forms.
        link: The link's keywords of ``gym.make``. `rate` fixes the rate, a dict in `bler` lists
            the rates to choose from, and `max_outage` caps the share of packets that are lost.

    Raises:
        OutageCapError: If nothing found meets `max_outage`. It gives the least outage reached.
    """
    adapt_rate = _checks.flag("adapt_rate", adapt_rate)
    trials = judge = Trials.checked(Setting(link, adapt_rate), seed, effort)
    if validation is not None:
        held_out: LinkSettings = {**link, "fading": validation}
        judge = replace(trials, setting=Setting(held_out, adapt_rate), seed=trials.fresh_seed())
    race, interrupted = _Race(trials, judge), False
    with trials.shown("Discovering", 280e6, progress):
        try:
            winner = race.run()
        except KeyboardInterrupt:
            if not race.searches:
                raise
            winner, interrupted = race.stop(), True
    return winner.policy(scheme="discover", adapt_rate=adapt_rate, interrupted=interrupted)


class _Race:
    """Successive halving over forms of protocol.

    Args:
        trials: The channels that parameters are fitted to.
        judge: The channels that decide between searches.
    """

    def __init__(self, trials: Trials, judge: Trials) -> None:
        self.trials, self.judge = trials, judge
        self.searches: list[Search] = []
        #: For a ladder with a memory of one symbol, the form with a memory of two.
        self._growth: dict[Search, Family] = {}

    def run(self) -> Finalist:
        """Play every round, and return the winner."""
        standard = self._open()
        merits = ranked(self.searches, self.judge, 4096)
        rival = max(standard, key=merits.__getitem__)
        rival_merit, best = merits[rival], max(merits.values())
        for number, (count, lag, generations, links) in enumerate(_ROUNDS):
            field = [search for search, merit in merits.items() if merit >= best - lag][:count]
            if number:
                field = [self._grown(search) for search in field]
            for search in field:
                search.advance(generations, links)
            merits = ranked(field, self.judge, 8192)
            best = max(merits.values())
        if rival not in field and rival_merit > best - _NEAR:
            rival.advance(*CLOSING)
        return self._winner(list(dict.fromkeys([*field, rival])))

    def stop(self) -> Finalist:
        """Return the best so far, in about a second."""
        self.trials.effort = self.judge.effort = min(self.trials.effort, 0.15)
        return self._winner(list(ranked(self.searches, self.judge, 4096))[:2])

    def _open(self) -> list[Search]:
        """Take a first look at every form, and return the searches of the standard schemes."""
        trials, setting = self.trials, self.trials.setting
        attempts = setting.task.max_attempts
        schemes = ["ack-nack", "threshold"] + ["cqi"] * setting.adapt_rate
        forms = [form for scheme in schemes for form in STANDARD[scheme](trials)]
        standard = [self._enter(Search(trials, form)) for form in forms]
        shapes = [shape for each in {False, setting.adapt_rate} for shape in ladders(trials, each)]
        plain = {self._enter(Search(trials, shape.family)): shape for shape in shapes}

        best = next(iter(ranked(list(plain), self.judge, 2048)))
        rungs = int(plain[best].rungs(best.centre[None])[0])
        trend = self._enter(best.extended(remembering(plain[best], rungs, 1), 0.2))
        self._growth[trend] = remembering(plain[best], rungs, 2)
        if attempts > 1:
            shape = Ladder(trials, max(6, setting.levels), setting.adapt_rate)
            retrying = self._enter(Search(trials, remembering(shape, 6, 1, retransmit=True)))
            self._growth[retrying] = remembering(shape, 6, 2, retransmit=True)
            forms = [informed_ack_nack(trials, wait) for wait in (False, True)]
            forms += [
                chain(trials, attempts, "send", "spare"),
                chain(trials, attempts, "wait", "spare"),
                chain(trials, attempts, "send", "spare", quiet=True),
            ]
            if attempts > 2:
                forms += [
                    chain(trials, attempts, "wait", "replace"),
                    chain(trials, 2, "send", "spare"),
                ]
            for form in forms:
                self._enter(Search(trials, form))
        return [*standard, *plain]

    def _enter(self, search: Search) -> Search:
        self.searches.append(search)
        search.advance(*OPENING)
        return search

    def _grown(self, search: Search) -> Search:
        if search not in self._growth:
            return search
        self.searches.append(search.extended(self._growth.pop(search), 0.1))
        return self.searches[-1]

    def _winner(self, searches: list[Search]) -> Finalist:
        """Calibrate the searches, and let a last trial on common channels decide."""
        finalists, misses = [], []
        for search in searches:
            try:
                finalists.append(calibrated(search))
            except OutageCapError as miss:
                misses.append(miss)
        if not finalists:
            raise min(misses, key=lambda miss: miss.least)
        if len(finalists) == 1:
            return finalists[0]
        judge, seed = self.judge, self.judge.fresh_seed()
        # An outer loop needs whole episodes, so its rival gets one that stands still.
        still = OuterLoop(0, 0) if any(each.loop for each in finalists) else None
        links = max(math.ceil((4000 if still else 24_000) * judge.effort), 128)
        finalists.sort(key=lambda each: each.draft.powers.size)
        tallies = [judge.play(each.draft, links, seed, each.loop or still) for each in finalists]
        scores = [score(judge, tally) * (1 - _TIE) ** place for place, tally in enumerate(tallies)]
        return finalists[scores.index(max(scores))]
