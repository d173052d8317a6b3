"""The benchmark's statistics, bounds and tuned rivals."""

import numpy as np
import pytest
from helpers import BRIEF, FEEDBACK, Constant, Script
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from harq_gym.baselines import make_task, optimal, solve
from harq_gym.benchmark import evaluate, retune, train_tuned
from harq_gym.benchmark._sweeps.ranking import interquartile_mean
from harq_gym.benchmark._sweeps.references import reference_of
from harq_gym.benchmark._sweeps.scores import regret
from harq_gym.benchmark._sweeps.sweep import load_sweep
from harq_gym.benchmark.feedback._figures.decisions import EDGES, decision_map
from harq_gym.phy.fading import Trace


@settings(max_examples=20)
@given(arrays(float, (2, 4), elements=st.floats(0, 1)))
def test_the_iqm_is_the_mean_of_the_middle_half(scores):
    iqm, low, high = interquartile_mean(scores)
    assert iqm == pytest.approx(np.sort(scores.ravel())[2:6].mean())
    assert scores.min() - 1e-12 <= low <= high <= scores.max() + 1e-12


def test_the_bootstrap_resamples_seeds_and_not_tasks():
    assert interquartile_mean(np.array([[0.2] * 4, [0.8] * 4])) == pytest.approx((0.5,) * 3)
    _, low, high = interquartile_mean(np.random.default_rng(0).normal(0, 1, (4, 100)))
    assert high - low == pytest.approx(2 * 1.96 * 1.09 / 20, rel=0.2)  # 1.09 for a normal's IQM


@pytest.mark.parametrize(("energy", "expected"), [(0, 50), (1000, 50), (3000, 150)])
def test_regret_gives_no_credit_for_overspending(energy, expected):
    assert regret({"slots": 100, "bits": 150, "energy": energy}, 2, 10) == pytest.approx(expected)


def test_regret_keeps_pilots_on_in_a_pause():
    assert regret({"slots": 100, "bits": 150, "energy": 2000}, 2, 10, 7.5) == pytest.approx(170)


def test_each_link_gets_the_reference_that_holds_for_it():
    def reference(**kwargs):
        return reference_of(make_task(FEEDBACK, **kwargs))

    water = solve("ergodic").throughput
    assert reference(csi_error=0.1) == (
        pytest.approx(2.708, abs=1e-3),  # Proposition 9's 2.7015, with abandoned packets
        "perfect-CSI bound",
    )
    assert reference(fading="jakes:0.1") == (pytest.approx(water), "water-filling bound")
    assert reference(fading="jakes:0.1", pilot_fraction=0.25).value == pytest.approx(0.75 * water)
    assert reference(fading=Trace([0, 2])).value == pytest.approx(np.log2(1 + 2 * 20) / 2)
    assert reference(fading=Script([1])).value is reference(rate=1, bler=[[0, 0.1]]).value is None


def test_the_short_block_bound_covers_lucky_packets():
    link = {"snr_db": -40, "blocklength": 1, "powers": [[1e-4]], "rate": 0.015, "price": 0}
    lucky = evaluate(Constant(0), FEEDBACK, link, slots=400_000)
    assert (
        solve("ergodic", -40).throughput
        < lucky.feasible_throughput
        < reference_of(make_task(FEEDBACK, **link)).value
    )


@pytest.mark.slow
def test_tuning_recovers_what_a_design_for_the_ideal_link_loses():
    link, paper = {"csi_error": 0.1}, solve("threshold")
    designed = evaluate(paper, env_kwargs=link, slots=500_000)
    retuned = retune(FEEDBACK, link, trial_slots=2000)
    learned = train_tuned(
        FEEDBACK,
        "tabular",
        0,
        link,
        trial_slots=2000,
        settings={**BRIEF, "slots": 2_000_000},
        progress=False,
    )
    for policy in (retuned, learned):
        assert (policy.task.levels, policy.task.impairments.csi_error) == (2, 0.1)
        scores = evaluate(policy, slots=500_000)
        assert (
            1.01 * designed.feasible_throughput
            < scores.feasible_throughput
            < reference_of(policy.task).value
        )


@pytest.mark.slow
def test_a_tuned_learner_keeps_to_a_cap():
    settings = {**BRIEF, "slots": 2_000_000, "calibration_slots": 200_000}
    options = {"trial_slots": 2000, "settings": settings, "progress": False}
    scores = evaluate(train_tuned(FEEDBACK, "tabular", 0, {"max_outage": 0.03}, **options))
    assert scores.cap_verdict != "missed"
    assert scores.feasible_throughput > solve("classical", max_outage=0.03).throughput


def test_the_papers_decision_map_has_the_papers_regions():
    paper = solve("threshold", combining="alo", snr_db=0)
    regions = {name: np.array(table) for name, table in decision_map(paper, paper.task).items()}
    gains = np.sqrt(EDGES[:-1] * EDGES[1:])
    ends = gains >= paper.thresholds[0][1]
    assert np.array_equal(regions["first"][0], ends)
    assert np.array_equal(regions["second"][:, 0], gains >= paper.thresholds[1][1])
    assert np.all(regions["second"][:, ends] == -1)


@pytest.mark.slow
def test_every_hard_task_has_a_purpose_and_a_certified_optimum():
    cases = load_sweep("hard", {"algorithms": "optimal", "total_slots": [None]}).cases
    assert len(cases) == 8
    for case in cases:
        best = optimal(case.env_id, **case.given)
        assert case.purpose
        assert reference_of(case.task) == (best.throughput, "optimum")
        assert best.throughput >= 0.99 * best.upper_bound, case.label()
