"""Optima and bounds hold against everything that the score allows."""

import inspect
import math
import tracemalloc

import numpy as np
import pytest
from helpers import CONTINUOUS, FEEDBACK, IDS, POWER, PROTOCOL, Constant, agrees
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym import Protocol
from harq_gym.baselines import make_task, optimal, solve
from harq_gym.baselines.feedback._solvers.abandoning import AbandoningProgram, abandoning_bound
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.baselines.feedback._solvers.perfect_csi import perfect_csi
from harq_gym.baselines.feedback._solvers.problem import Problem
from harq_gym.baselines.feedback.ceiling import ceiling
from harq_gym.baselines.feedback.optimum import uncovered
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.benchmark import evaluate
from harq_gym.core.policy import TaskPolicy
from harq_gym.phy.combining import as_combining
from harq_gym.phy.fading import Rayleigh

pytestmark = pytest.mark.filterwarnings("error::harq_gym.baselines.ConvergenceWarning")
INR = as_combining("inr")
UNQUANTIZED = {"fading_bins": None, "info_bins": None, "price": 0}


def play(policy, task, slots=400_000):
    return evaluate(policy, task.env_id, task.kwargs(), slots=slots, confidence=0.9999)


def least(scores):
    return scores.intervals["feasible_throughput"][0]


def assert_scores_as_analysed(best, slots=400_000):
    scores = play(best, best.task, slots)
    assert agrees(scores, "feasible_throughput", best.throughput), (scores, best)
    assert agrees(scores, "power", best.power / best.duty_cycle), (scores, best)
    assert agrees(scores, "outage", best.outage), (scores, best)
    assert best.power <= scores.budget * (1 + 1e-5)


class Greedy(TaskPolicy):
    """Asks for the highest rate, and then the least power, that decodes, or else `fallback`."""

    def __init__(self, task, fallback=0):
        self.task, self.fallback = task, fallback

    def act(self, rows):
        task, observer = self.task, self.task.observer
        gain = observer.read_gain(observer.read(rows, "fading")) + 1e-30
        if not task.actions.discrete:
            power = task.theta / gain
            return task.action_for(power * (power <= task.max_power))
        state = observer.read(rows, "state" if task.protocol else "attempt")
        rates = np.array(task.protocol.rates) if task.protocol else task.rate
        merit = (1e6 * rates - task.actions.powers)[state]
        decodes = gain[:, None] >= task.thresholds[state]
        best = np.where(decodes, merit, -np.inf).argmax(axis=1)
        return np.where(decodes.any(axis=1), best, self.fallback)


def test_the_optimum_pauses_where_every_level_is_dear():
    best = optimal(FEEDBACK, snr_db=-10, rate=1, powers=[0.1, 3])
    paper = play(cheapest_decoding(best.task, 1), best.task)
    assert 0.03 < paper.feasible_throughput < best.throughput
    assert best.duty_cycle < 0.1
    assert_scores_as_analysed(best)


def test_a_receiver_for_a_larger_budget_does_not_beat_the_bound():
    best = optimal(FEEDBACK, snr_db=-10, codebook="classical")
    spender = optimal(FEEDBACK, **{**best.env_kwargs, "snr_db": 0})
    scores = play(spender.policy, best.task, 2_000_000)
    assert 0.0655 < least(scores) <= best.throughput <= best.upper_bound < 1.001 * best.throughput


def test_overspending_does_not_switch_the_pilots_off():
    link = {"snr_db": -20, "pilot_fraction": 0.25, "pilot_power": 0.02, **UNQUANTIZED}
    spender = solve("perfect-csi", -14)
    task = make_task(CONTINUOUS, **link, rate=spender.rate, peak_power=spender.task.max_power)
    scores, (bound, _) = play(Greedy(task), task), ceiling(task)
    assert scores.feasible_throughput < bound < scores.throughput * task.budget / scores.power


class Dropper(TaskPolicy):
    """Perfect CSI on a fine ladder, whose upper half repeats the powers and ends the packet."""

    def __init__(self, problem, rate):
        self.program = program = AbandoningProgram(problem, rate, 48, restarts=False)
        weights, later = program.maximise(1e-7).prices.weights(rate), program.final_means()
        self.cuts, self.ends = [], []
        for _ in range(problem.max_attempts):
            self.ends.insert(0, later[2] == 0)
            cuts, means = program.attempt(weights, later, 48)
            self.cuts.insert(0, cuts)
            later[:, :-1] = means * (weights @ means > 0)
        self.ladder = np.linspace(0, 4.2, 512)
        ends = np.arange(1024) + 512 * (np.arange(problem.max_attempts)[:, None] == 3) >= 512
        powers = np.tile(self.ladder, 2)
        self.task = make_task(
            FEEDBACK, snr_db=0, rate=rate, powers=powers, ends=ends, **UNQUANTIZED
        )

    def act(self, rows):
        observer, theta = self.task.observer, self.task.theta
        attempt, progress = observer.read(rows, "attempt"), observer.read(rows, "information")
        deficit = np.maximum(INR.deficit(progress.astype(float), theta), 1e-9)
        scaled = observer.read_gain(observer.read(rows, "fading")) + 1e-30
        node, gain = np.minimum(np.rint(progress * 48).astype(int), 47), scaled * deficit
        target = (np.array(self.cuts)[attempt, node] <= gain[:, None]).sum(axis=1) - 1
        snr = INR.snr_between(deficit, INR.deficit(target / 48, theta), theta) * (target > node)
        level = self.ladder.searchsorted(snr / gain).clip(0, 511)
        return level + 512 * np.array(self.ends)[attempt, target]


@pytest.mark.slow
def test_the_perfect_csi_bound_covers_dropping_a_packet():
    problem = Problem(Rayleigh(), 1.0, INR, 4, 0)
    assert perfect_csi(problem).throughput == pytest.approx(0.9474, abs=1e-4)  # Proposition 9
    dropper = Dropper(problem, rate=2.45)
    bound, _ = ceiling(dropper.task)
    assert bound == pytest.approx(0.954, abs=2e-4)
    assert 0.9474 < least(play(dropper, dropper.task, 4_000_000)) < bound


def test_restarting_after_seeing_the_gain_adds_to_dropping():
    problem = Problem(Rayleigh(), 10.0, INR, 2, 0, rate=4.2)
    dropping = AbandoningProgram(problem, 4.2, 192, restarts=False).maximise(1e-7).bound
    assert 1.0001 * dropping < abandoning_bound(problem) < 1.001 * dropping


@pytest.mark.slow
def test_the_bound_covers_a_choice_of_rate():
    gains = np.geomspace(0.12, 7, 63)
    powers, rates = [0, *(12 - 1 / gains)], [0, *np.log2(12 * gains)]
    ladder = Protocol([powers], [rates], np.ones((1, 64)), np.zeros((1, 64)))
    task = make_task(PROTOCOL, protocol=ladder, **UNQUANTIZED)
    scores = play(Greedy(task), task, 200_000)
    assert ceiling(task, adapt_rate=False)[0] < least(scores) < ceiling(task)[0]


def test_the_short_block_bound_covers_the_log_term():
    link = {"blocklength": 20, "powers": [[10]], "rate": 3, "price": 0}
    plain, with_term = (make_task(FEEDBACK, **link, log_term=on) for on in (False, True))
    assert ceiling(with_term)[0] - ceiling(plain)[0] == pytest.approx(math.log2(40) / 40)
    assert least(play(Constant(0), with_term, 50_000)) < ceiling(with_term)[0]


LINKS = [
    {},
    {"feedback_error": 0.05},
    {"csi_error": 0.01, "estimation_noise": True},
    {"pilot_fraction": 0.3},
    {"modulation": "64qam"},
    {"blocklength": 4, "log_term": True},
    {"fading": "gauss-markov:0.9"},
    {"fading": "jakes:0.05", "csi_delay": 1},
]


@st.composite
def tasks(draw, env_ids, links):
    """Tasks near enough to good designs for their bounds to be at risk."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    env_id, snr_db = draw(st.sampled_from(env_ids)), draw(st.sampled_from([-10, 10]))
    budget, shape = 10 ** (snr_db / 10), (draw(st.integers(1, 2)), draw(st.integers(2, 6)))
    rate = math.log2(1 + 2 * budget) * rng.uniform(0.6, 1.3)
    powers = np.sort(budget * rng.uniform(0.3, 5, shape)) * (rng.random(shape) < 0.85)
    flags = rng.random(shape) < 0.7
    transmitter = {
        FEEDBACK: {
            "powers": powers,
            "ends": flags | (np.arange(shape[0]) == shape[0] - 1)[:, None],
        },
        POWER: {"powers": powers},
        CONTINUOUS: {"peak_power": budget * rng.uniform(1, 8), "fading_bins": 32},
    }.get(env_id)
    if transmitter is None:
        rates = rate * rng.uniform(0.5, 1.5, shape) ** draw(st.booleans())
        transmitter = {
            "protocol": Protocol(powers, rates, flags, rng.integers(shape[0], size=shape))
        }
    else:
        transmitter["rate"] = rate
    link = {
        "combining": draw(st.sampled_from(["alo", "rtd", "inr"])),
        **draw(st.sampled_from(links)),
    }
    return make_task(env_id, snr_db=snr_db, max_attempts=shape[0], price=0, **link, **transmitter)


@pytest.mark.slow
@settings(max_examples=10)
@given(tasks([*IDS, PROTOCOL], LINKS), st.integers(0, 1))
def test_no_policy_scores_above_the_ceiling(task, fallback):
    seeing = make_task(task.env_id, **{**task.kwargs(), **UNQUANTIZED})
    score = least(play(Greedy(seeing, fallback), seeing, 60_000))
    assert score <= ceiling(task)[0]
    if not uncovered(task):
        best = optimal(task.env_id, **task.kwargs())
        assert score <= best.upper_bound
        assert best.throughput <= ceiling(task)[0]


@pytest.mark.slow
@settings(max_examples=8)
@given(tasks(IDS, [{}]), st.sampled_from([-3, 0, 1, 10]))
def test_no_receiver_for_another_budget_scores_above_the_optimum(task, more_db):
    best = optimal(task.env_id, **task.kwargs())
    rival = optimal(task.env_id, **{**task.kwargs(), "snr_db": task.snr_db + more_db})
    scores = play(rival.policy, task, 100_000)
    assert least(scores) <= best.throughput * 1.001
    assert more_db or agrees(scores, "feasible_throughput", best.throughput)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "link"),
    [
        (POWER, {"pilot_fraction": 0.25, "pilot_power": 20}),
        (PROTOCOL, {"snr_db": 3, "pilot_fraction": 0.2}),
    ],
)
def test_the_optimum_pays_for_pilots(env_id, link):
    protocol = Protocol([[10, 10]], 3.4, [[False, True]], [[0, 0]])
    given = {"protocol": protocol} if env_id == PROTOCOL else {"powers": [0, 12], "rate": 3}
    best = optimal(env_id, **link, **given, price=0)
    scores = play(best, best.task)
    assert agrees(scores, "feasible_throughput", best.throughput, slack=2e-3)
    assert best.throughput <= best.upper_bound < 1.01 * best.throughput
    assert (best.duty_cycle < 1) == (env_id == PROTOCOL)
    assert best.power <= best.task.budget * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [0.1, 1e-4])
def test_the_optimum_meets_a_cap_that_binds(cap):
    task = {"powers": [0, *np.geomspace(2, 3e4, 11)], "rate": 4.5, "price": 0}
    best = optimal(POWER, **task, max_outage=cap)
    assert best.outage <= cap < optimal(POWER, **task).outage
    assert best.outage == pytest.approx(cap, rel=0.02)
    assert best.upper_bound < 1.01 * best.throughput
    assert_scores_as_analysed(best, 2_000_000)


def test_two_constraints_can_take_three_tables():
    coarse = {"powers": [0, 5, 20, 300], "rate": 2, "price": 0, "fading_bins": 6, "info_bins": 3}
    best = optimal(POWER, **coarse, max_outage=0.01)
    assert best.policy.share > 0.1 < best.policy.third_share
    assert (best.outage, best.power) == pytest.approx((0.01, 10), rel=1e-5)
    assert_scores_as_analysed(best)


@pytest.mark.slow
def test_perfect_csi_meets_a_cap():
    cap = 1e-3
    best = perfect_csi(Problem(Rayleigh(), 10.0, INR, 2, 0, max_outage=cap))
    link = {"rate": best.rate, "peak_power": best.peak_power, **UNQUANTIZED}
    played = optimal(CONTINUOUS, **link, max_outage=cap)
    assert 0.999 * cap < played.outage <= cap
    assert played.throughput == pytest.approx(played.upper_bound, rel=1e-4)
    assert_scores_as_analysed(played, 1_000_000)


@pytest.mark.parametrize("rate", [1.0, 4.0])
def test_one_capped_attempt_is_channel_inversion_with_pauses(rate):
    cap, law = 1e-3, Rayleigh()
    best = perfect_csi(Problem(law, 3.0, INR, 1, 0, rate, max_outage=cap))
    power = (2**rate - 1) * law.inverse_tail(law.ppf(cap))
    assert best.throughput == pytest.approx(rate * (1 - cap) * 3 / power, rel=1e-4)


def test_a_cap_out_of_reach_gives_the_least_outage():
    task = {"powers": [5, 10], "rate": 2, "combining": "alo", "price": 0}
    floor = (1 - math.exp(-3 / 10)) ** 2
    with pytest.raises(OutageCapError, match=f"least outage possible .* {floor:.4g}"):
        optimal(POWER, **task, max_outage=0.999 * floor)
    assert optimal(POWER, **task, max_outage=1.001 * floor).outage <= 1.001 * floor


@pytest.mark.slow
def test_the_finest_continuous_task_fits_in_memory():
    tracemalloc.start()
    best = optimal(CONTINUOUS, fading_bins=4096, info_bins=2, price=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e8
    assert best.upper_bound < 1.25 * best.throughput
    assert_scores_as_analysed(best)


def test_the_papers_rule_never_holds_an_entry_for_each_attempt_bin_and_level():
    powers, bins = np.tile(np.linspace(1, 40, 64), (16, 1)), 4096
    task = make_task(FEEDBACK, rate=2, powers=powers, price=0, fading_bins=bins, info_bins=2)
    tracemalloc.start()
    cheapest_decoding(task, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < powers.nbytes * bins / 2


def test_a_task_that_would_not_fit_is_refused_with_the_way_round():
    task = {"max_attempts": 4, "rate": 3, "peak_power": 40, "fading_bins": 4096, "info_bins": 1024}
    with pytest.raises(ValueError, match=r"too large to solve.* if rate and price are given"):
        make_task(CONTINUOUS, **task)
    assert make_task(CONTINUOUS, **task, price=0.1).fading_bins == 4096
    with pytest.raises(ValueError, match=r"GB: .*rate and price"):  # here in deriving the rate
        make_task(POWER, powers=np.arange(16 * 1024).reshape(16, 1024), fading_bins=None)


def test_optimal_names_its_keywords():
    assert {"snr_db", "max_outage", "protocol"} < set(inspect.signature(optimal).parameters)
    with pytest.raises((TypeError, ValueError), match="Did you mean 'snr_db'"):
        optimal(FEEDBACK, snr_bd=10)
