"""The solvers against the reference table, and against simulation.

An independent implementation made `data/reference.csv`, from closed forms or from nested
Gauss-Legendre quadrature with Nelder-Mead from many starts, and spot-checked it by Monte Carlo to
about 0.1%. Its perfect-csi rows come from a dynamic program on a grid. Each value is the best that
was found, so a higher one stands if simulation confirms it. Two rows are such values from this
package: classical INR with M = 3, at 15 and 25 dB.
"""

import csv
import json
import math
import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, DATA, FEEDBACK, POWER, agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from harq_gym import TablePolicy
from harq_gym.baselines import ConvergenceWarning, make_task, optimal, solve
from harq_gym.baselines.feedback._design import ascent
from harq_gym.benchmark import evaluate

pytestmark = pytest.mark.filterwarnings("error::harq_gym.baselines.ConvergenceWarning")
with (DATA / "reference.csv").open() as file:
    REFERENCE = [tuple(row) for row in csv.reader(file)][1:]


def assert_plays_as_analysed(solution, slots=1_000_000):
    scores = evaluate(
        solution, solution.env_id, solution.env_kwargs, slots=slots, confidence=0.9999
    )
    for metric in ("throughput", "power", "outage", "delay"):
        assert agrees(scores, metric, getattr(solution, metric)), (metric, scores, solution)
    assert solution.power <= scores.budget * (1 + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("row", REFERENCE, ids="-".join)
def test_the_reference_is_met(row):
    snr_db, scheme, combining, attempts, levels, expected = row
    found = solve(scheme, float(snr_db), combining, float(attempts), float(levels))
    tolerance = 0.003 if scheme == "perfect-csi" else 0.001
    assert found.throughput >= float(expected) * (1 - tolerance)
    # The reference is only the best that was found, so a higher value stands if it can be played.
    if found.throughput > float(expected) * (1 + tolerance):
        scores = evaluate(found, slots=16_000_000)
        assert scores.intervals["feasible_throughput"][0] > float(expected)
        assert_plays_as_analysed(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "snr_db", "combining", "attempts", "levels", "fading"),
    [
        ("threshold", -25, "rtd", 2, 2, "rayleigh"),
        ("threshold", 25, "alo", 2, 2, "rayleigh"),
        ("threshold", 12.5, "rtd", 3, 3, "rayleigh"),
        ("classical", 7, "alo", 3, 2, "rayleigh"),
        ("classical", 10, "inr", 3, 2, "rayleigh"),
        ("perfect-csi", 5, "alo", 3, math.inf, "rayleigh"),
        ("perfect-csi", 5, "rtd", 3, math.inf, "rayleigh"),
        ("outage", 15, "alo", 1, 4, "rayleigh"),
        ("outage", 5, "alo", 1, math.inf, "rayleigh"),
        ("threshold", 10, "inr", 2, 2, "rician:3"),
        ("classical", 10, "rtd", 2, 2, "rician:3"),
        ("perfect-csi", 10, "inr", 2, math.inf, "nakagami:0.7"),
        ("threshold", 10, "inr", 2, 2, stats.uniform(0, 2)),
    ],
)
def test_solutions_play_as_analysed(scheme, snr_db, combining, attempts, levels, fading):
    assert_plays_as_analysed(solve(scheme, snr_db, combining, attempts, levels, fading=fading))


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "target"), [(10, 2.16), (25, 5.96)])
def test_the_searched_codebook_beats_the_paper(snr_db, target):
    best = solve("best-codebook", snr_db)
    assert best.throughput >= target
    assert best.throughput > max(
        solve(name, snr_db).throughput for name in ("threshold", "classical", "outage")
    )
    assert make_task(FEEDBACK, snr_db=snr_db, codebook="best").codebook == best.codebook
    assert_plays_as_analysed(best)


@pytest.mark.slow
def test_the_search_finds_a_silent_drop_before_the_retries():
    best = solve("best-codebook", 10, max_attempts=3)
    assert (best.powers[0][1], best.codebook.ends[0]) == (0, (False, True))
    assert best.throughput > 1.04 * solve("threshold", 10, max_attempts=3).throughput


def test_powers_too_many_to_derive_a_rate_for_are_refused_at_once():
    powers = np.random.default_rng(0).uniform(1, 20, (16, 1024))
    with pytest.raises(ValueError, match="GB: give rate and price"):
        make_task(POWER, powers=powers)
    assert make_task(POWER, powers=powers, rate=2, price=0.1, fading_bins=None).rate == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "snr_db"),
    [(FEEDBACK, -25), (FEEDBACK, 10), (FEEDBACK, 25), (POWER, -25), (POWER, 10), (CONTINUOUS, 25)],
)
def test_the_optimum_is_playable_and_near_its_bound(env_id, snr_db):
    best = optimal(env_id, snr_db=snr_db)
    assert best.throughput <= best.upper_bound <= 1.01 * best.throughput
    assert best.upper_bound < solve("ergodic", snr_db).throughput
    assert_plays_as_analysed(best)
    rival, share = ("threshold", 0.9999) if env_id == FEEDBACK else ("perfect-csi", 0.96)
    assert best.throughput >= share * solve(rival, snr_db).throughput


def test_a_coarse_ladder_meets_the_budget_by_mixing():
    best = optimal(POWER, powers=[0, 40], rate=3, max_attempts=1, fading_bins=3)
    assert 0 < best.policy.share < 1
    assert best.power == pytest.approx(10)
    assert_plays_as_analysed(best)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.floats(0, 0.2))
def test_no_disturbed_table_beats_the_bound(seed, share):
    best, rng = optimal(POWER, levels=4), np.random.default_rng(seed)
    table = best.policy.table
    disturbed = np.where(rng.random(table.shape) < share, rng.integers(4, size=table.shape), table)
    scores = evaluate(TablePolicy(best.task, disturbed), slots=100_000, confidence=0.9999)
    assert scores.intervals["feasible_throughput"][0] <= best.upper_bound


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "bins"), [(POWER, "auto"), (CONTINUOUS, 64)])
def test_the_default_price_is_the_slope_of_throughput_against_budget(env_id, bins):
    kwargs = make_task(env_id, snr_db=5, fading_bins=bins).kwargs()
    low, high = (optimal(env_id, **{**kwargs, "snr_db": snr}) for snr in (4.9, 5.1))
    slope = (high.throughput - low.throughput) / (high.task.budget - low.task.budget)
    assert kwargs["price"] == pytest.approx(slope, rel=0.03)


def test_classical_harq_between_the_rows_matches_a_direct_search():
    budget = 10**0.73

    def loss(x):  # Two attempts of ALO, with the first power set by the budget.
        theta, ratio = 2 ** x[0] - 1, np.exp(x[1])

        def spend(first):
            fail = -np.expm1(-theta / first)
            return first * (1 + fail * ratio) / (1 + fail) - budget

        first = optimize.brentq(spend, 1e-3, 1e4)
        fail = -np.expm1(-theta / np.array([first, first * ratio]))
        return -x[0] * (1 - fail.prod()) / (1 + fail[0])

    direct = -optimize.minimize(loss, [2, 0], method="Nelder-Mead").fun
    assert solve("classical", 7.3, "alo").throughput == pytest.approx(direct, rel=1e-4)


def test_a_solution_gives_plain_keywords_and_takes_one_observation_or_many():
    for solution in (solve("threshold"), solve("perfect-csi")):
        env = gym.make(solution.env_id, **json.loads(json.dumps(solution.env_kwargs)))
        observation, _ = env.reset(seed=0)
        action, state = solution.predict(observation, deterministic=True)
        assert action in env.action_space
        assert state is None
        assert np.array_equal(solution.predict(np.stack([observation] * 2))[0], [action] * 2)
        with pytest.raises(ValueError, match="observation"):
            solution.predict(observation - 7)


@pytest.mark.slow
def test_a_default_task_does_not_depend_on_the_number_of_threads():
    code = "from harq_gym.baselines import make_task; print(make_task('Feedback-v0').kwargs())"
    one, two = (
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, "OMP_NUM_THREADS": threads}
        )
        for threads in "12"
    )
    assert one == two


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("env_id", "size", "given"),
    [
        (FEEDBACK, {"levels": 128}, {"powers": list(range(128))}),
        (POWER, {"max_attempts": 64}, {"powers": [0, 10]}),
        (CONTINUOUS, {"max_attempts": 64}, {"peak_power": 10}),
    ],
)
def test_a_long_optimisation_is_announced_and_can_be_skipped(env_id, size, given):
    with pytest.raises(UserWarning, match="minutes to hours"):
        make_task(env_id, **size)
    assert make_task(env_id, **size, **given, rate=2, price=0.1).rate == 2


@pytest.mark.parametrize("size", [1, 1e-19, 1e-50])
def test_multipliers_do_not_depend_on_the_size_of_the_gradients(size):
    gradients = size * np.array([[1.0, 0, 1], [0, 1, 0]])
    assert size * ascent._multipliers(gradients, np.array([2.0, -1, 2])) == pytest.approx([2, 0])


def test_an_optimiser_that_stops_early_says_so(monkeypatch):
    def hurried(*args, **kwargs):
        return optimize.minimize(*args, **{**kwargs, "options": {"maxiter": 1}})

    monkeypatch.setattr(ascent, "minimize", hurried)
    with pytest.warns(ConvergenceWarning):
        assert not solve("threshold", 11.111).converged


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: solve("treshold"), "Did you mean 'threshold'"),
        (lambda: solve("threshold", max_attempts=math.inf), "max_attempts must be an integer"),
        (lambda: solve("outage", max_attempts=2), "max_attempts must be 1"),
        (lambda: solve("perfect-csi", levels=2), "levels must be inf"),
        (lambda: solve("best-codebook", levels=64), "max_attempts"),
        (lambda: solve("ergodic").predict(np.zeros(3)), "no environment plays it"),
        (lambda: optimal("Powr-v0"), "Did you mean 'HarqGym/Power-v0'"),
    ],
)
def test_bad_calls_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
