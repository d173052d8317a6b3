"""`discover`, and the trials that it rests on."""

import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym import Protocol, agents
from harq_gym.agents import discover
from harq_gym.agents.feedback import _structures
from harq_gym.baselines import solve
from harq_gym.baselines.feedback.fitting import families
from harq_gym.baselines.feedback.fitting.ladders import Ladder
from harq_gym.baselines.feedback.fitting.setting import Setting
from harq_gym.baselines.feedback.fitting.strata import stratified
from harq_gym.baselines.feedback.fitting.trials import Trials
from harq_gym.benchmark import evaluate
from harq_gym.envs.feedback.receiver import ProtocolPolicy
from harq_gym.phy.fading import GaussMarkov, Process, Rayleigh, Trace


class Opaque(Process):
    """Gives gains and nothing else. It can press Ctrl-C when it is started for the nth time."""

    def __init__(self, source, interrupt_at=None):
        self._source, self._interrupt_at, self.starts = source, interrupt_at, 0

    def start(self, rng, links):
        self.starts += 1
        if self.starts == self._interrupt_at:
            raise KeyboardInterrupt
        return self._source.start(rng, links)

    @property
    def marginal(self):
        raise AssertionError("the fading law was read")


def test_it_beats_the_paper_without_the_fading_law():
    found = discover(effort=0.03, fading=Opaque(Rayleigh()))
    played = evaluate(found, env_kwargs={"fading": "rayleigh"}, slots=500_000)
    assert played.feasible_throughput > 1.02 * solve("threshold").throughput
    assert found.protocol.fixed_rate
    assert not found.record["interrupted"]


def test_it_calls_no_solver():
    allowed = {"defaults.py"}  # which checks the keywords, and derives nothing for a given protocol

    def refuse_solvers(frame, event, argument):
        parts = Path(frame.f_code.co_filename).parts if event == "call" else ()
        if "baselines" in parts[-3:] and "fitting" not in parts and parts[-1] not in allowed:
            raise AssertionError(f"{parts[-1]} was called")

    def watched(work):
        sys.setprofile(refuse_solvers)
        try:
            return work()
        finally:
            sys.setprofile(None)

    assert watched(lambda: discover(effort=0.001, max_attempts=1)).record["throughput"] > 1
    with pytest.raises(AssertionError, match="was called"):
        watched(lambda: solve("classical"))


def test_ctrl_c_keeps_the_best_so_far(tmp_path):
    fading = Opaque(Rayleigh(), interrupt_at=12)
    found = discover(effort=0.03, fading=fading)
    assert found.record["interrupted"]
    assert fading.starts < 40
    assert found.record["throughput"] > solve("classical").throughput
    loaded = agents.load(found.save(tmp_path))
    assert (str(loaded), loaded.record) == (str(found), found.record)


def test_validation_decides_between_the_forms():
    slow = Trace(np.exp(1.5 * np.sin(np.arange(2000) / 40)))
    own, judged = (
        discover(effort=0.002, fading=slow, validation=validation)
        for validation in (None, "rayleigh")
    )
    assert "ladder" in own.record["family"]
    on_iid = [
        evaluate(found, env_kwargs={"fading": "rayleigh"}, slots=50_000).feasible_throughput
        for found in (own, judged)
    ]
    assert on_iid[1] > 1.05 * on_iid[0]


def test_a_seed_repeats_and_progress_shows(capsys):
    quiet, shown = (
        discover(3, True, effort=0.001, progress=progress, max_attempts=1)
        for progress in (False, True)
    )
    assert str(quiet) == str(shown)
    output, errors = capsys.readouterr()
    assert (output, errors.count("Discovering")) == ("", 1)


FORMS = [
    families.ack_nack,
    families.cqi,
    lambda trials: families.chain(trials, 3, "wait", "replace"),
    lambda trials: families.chain(trials, 2, "send", "spare"),
    lambda trials: Ladder(trials, 9, adapt_rate=True).family,
    lambda trials: _structures.informed_ack_nack(trials, wait=True),
    lambda trials: _structures.remembering(Ladder(trials, 6, False), 6, 2, retransmit=True),
]


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=2)
@given(
    seed=st.integers(0, 99),
    levels=st.integers(2, 5),
    combining=st.sampled_from(["inr", "rtd", "alo"]),
)
def test_a_trial_scores_any_candidate_as_its_policy_plays(form, seed, levels, combining):
    link = {"levels": levels, "combining": combining, "max_attempts": 3, "fading": GaussMarkov(0.5)}
    trials = Trials(Setting(link, adapt_rate=True), seed, effort=1)
    family = form(trials)
    point = np.random.default_rng(seed).normal(0, 0.3, (1, family.size))
    draft = family.build(point).allowed(trials.setting)
    tally, pruned = trials.play(draft, 1024), draft.pruned(3)
    task = trials.setting.task_with(Protocol(*(table[0] for table in pruned[:4])), price=0)
    policy = ProtocolPolicy(task, pruned.receiver(trials.setting), {})
    played = evaluate(policy, slots=100_000, links=256)
    assert (tally.throughput, tally.power) == pytest.approx((played.throughput, played.power), 0.03)
    assert tally.outage == pytest.approx(played.outage, abs=0.015)


def test_strata_count_rare_fades_without_bias_and_with_less_noise():
    chance, rng, estimates = 2e-4, np.random.default_rng(0), []
    for _ in range(30):
        fading, weights = stratified(Rayleigh(), rng, slots=64, links=256, factor=30, window=1)
        gains = fading.start(rng, 256).draw(64)
        estimates.append([np.mean(weights * (gains < chance)), np.mean(weights * gains)])
    assert np.mean(estimates, axis=0) == pytest.approx([chance, 1], rel=0.06)
    assert np.std(estimates, axis=0)[0] < np.sqrt(chance / (64 * 256)) / 3
