"""Learn a protocol's tables and its receiver together, from simulated play alone."""

from __future__ import annotations

import math
import warnings
from typing import Unpack

import numpy as np

from harq_gym import _checks
from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.fit import (
    CLOSING,
    OPENING,
    Finalist,
    Fit,
    OutageCapError,
    ranked,
)
from harq_gym.baselines.feedback.fitting.scheme import Scheme
from harq_gym.baselines.feedback.fitting.trials import Trials
from harq_gym.baselines.feedback.protocols import FURTHER, STANDARD
from harq_gym.baselines.search import fresh_seed
from harq_gym.envs.feedback.keywords import LinkSettings, named_keywords
from harq_gym.envs.feedback.receiver import OuterLoop, ProtocolPolicy
from harq_gym.phy.fading import Trace

__all__ = ["discover"]

#: For each round: how many searches go on, how far in log throughput they may trail the leader,
#: and their generations and links.
_ROUNDS = ((5, 0.08, 25, 192), (3, 0.02, 30, 256), (1, 0.0, 50, 512))
#: A standard scheme this near the leader is tuned in full, and meets it in the last trial.
_NEAR = 0.03
#: A protocol must win that trial by this share to be preferred to one with fewer states.
_TIE = 0.001
#: With fewer independent fades, a trace's mean throughput is uncertain by over about 5%, which is
#: more than the forms differ by.
_FEWEST_FADES = 200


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
            the rates to choose from, and `max_outage` caps the shares of packets and of bits lost.

    Raises:
        OutageCapError: If nothing found meets `max_outage`. It gives the least outage reached.

    Warns:
        UserWarning: If a trace holds too few independent fades to choose on.
    """
    adapt_rate = _checks.flag("adapt_rate", adapt_rate)
    trials = judge = Trials(link, adapt_rate, seed, effort)
    if validation is not None:
        held_out: LinkSettings = {**link, "fading": validation}
        judge = Trials(held_out, adapt_rate, fresh_seed(trials.rng), effort)
        _warn_if_short("validation", judge)
    _warn_if_short("fading", trials)
    race = _Race(trials, judge)
    interrupted = False
    with trials.shown("Discovering", 280e6, progress):
        try:
            winner = race.run()
        except KeyboardInterrupt:
            if not race.fits:
                raise
            winner = race.stop()
            interrupted = True
    return winner.policy(scheme="discover", adapt_rate=adapt_rate, interrupted=interrupted)


def _warn_if_short(name: str, trials: Trials) -> None:
    trace = trials.link.task.fading
    if not isinstance(trace, Trace) or trace.fast:
        return
    if (fades := _independent_fades(trace.gains)) < _FEWEST_FADES:
        warnings.warn(
            f"the trace in {name} has {len(trace.gains):,} samples, which hold only about "
            f"{fades:.0f} independent fades. Choosing a protocol takes {_FEWEST_FADES} or more, so "
            "this one may fit accidents of the trace and lose elsewhere. Use a longer trace, or "
            "compare it with tune's schemes on samples that neither has met",
            stacklevel=4,
        )


def _independent_fades(gains: Floats) -> float:
    """The effective sample size: the length over the amplitude's correlation time."""
    longest = 2**20  # More samples than this add nothing to the estimate of that time.
    deviations = np.sqrt(gains[:longest]) - np.sqrt(gains[:longest]).mean()
    spectrum = np.abs(np.fft.rfft(deviations, 2 * len(deviations))) ** 2
    covariances = np.fft.irfft(spectrum)[: len(deviations)]
    if covariances[0] <= 0:
        return 1.0
    before_first_zero = covariances[: np.argmax(covariances <= 0)]
    return float(len(gains) / max(2 * before_first_zero.sum() / covariances[0] - 1, 1))


class _Race:
    """Successive halving over forms of protocol.

    Args:
        trials: The channels that parameters are fitted to.
        judge: The channels that decide between forms.
    """

    def __init__(self, trials: Trials, judge: Trials) -> None:
        self.trials = trials
        self.judge = judge
        self.fits: list[Fit] = []

    def run(self) -> Finalist:
        """Play every round, and return the winner."""
        link = self.trials.link
        allowed = [each for each in STANDARD.values() if link.adapt_rate or not each.adapts_rate]
        standard = [self._enter(scheme) for each in allowed for scheme in each.starts(link)]
        for starts in FURTHER:
            for scheme in starts(link):
                self._enter(scheme)
        merits = ranked(self.fits, self.judge, 4096)
        rival = max(standard, key=merits.__getitem__)
        rival_merit = merits[rival]
        best = max(merits.values())
        for count, lag, generations, links in _ROUNDS:
            field = [fit for fit, merit in merits.items() if merit >= best - lag][:count]
            for fit in field:
                fit.advance(generations, links)
            merits = ranked(field, self.judge, 8192)
            best = max(merits.values())
        if rival not in field and rival_merit > best - _NEAR:
            rival.advance(*CLOSING)
        return self._winner(list(dict.fromkeys([*field, rival])))

    def stop(self) -> Finalist:
        """Return the best so far, in about a second."""
        self.trials.effort = self.judge.effort = min(self.trials.effort, 0.15)
        return self._winner(list(ranked(self.fits, self.judge, 4096))[:2])

    def _enter(self, scheme: Scheme) -> Fit:
        """Take a first look at a form."""
        fit = Fit(self.trials, scheme)
        self.fits.append(fit)
        fit.advance(*OPENING)
        return fit

    def _winner(self, fits: list[Fit]) -> Finalist:
        """Finish the fits, and let a last trial on common channels decide."""
        finalists = []
        misses = []
        for fit in fits:
            try:
                finalists.append(fit.finished())
            except OutageCapError as miss:
                misses.append(miss)
        if not finalists:
            raise min(misses, key=lambda miss: miss.least)
        if len(finalists) == 1:
            return finalists[0]
        judge = self.judge
        seed = fresh_seed(self.judge.rng)
        # An outer loop needs whole episodes, so its rival gets one that stands still.
        still = OuterLoop(0, 0) if any(each.loop for each in finalists) else None
        links = max(math.ceil((4000 if still else 24_000) * judge.effort), 128)
        finalists.sort(key=lambda each: each.design.powers.size)
        tallies = [judge.play([each.design], links, seed, each.loop or still) for each in finalists]
        uncapped = judge.link.limits._replace(max_outage=None)  # Each has already met the cap.
        scores = [
            uncapped.score(tally).item() * (1 - _TIE) ** place
            for place, tally in enumerate(tallies)
        ]
        return finalists[scores.index(max(scores))]
