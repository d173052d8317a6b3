"""The memory itself: what it keeps, and how it is whitened."""

import numpy as np
import pytest
import torch
from helpers import POWER
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym.agents._inference import on_arrays
from harq_gym.agents._memory import Memory, Recall, Signals, fit_by_play
from harq_gym.agents.learning import learning
from harq_gym.core.lookup import find_task
from harq_gym.phy.fading import Trace


def remembered(memory, series, state=None):
    """The last longer rows and state, after rows of shape (slots, links, entries)."""
    for rows in series:
        longer, state = memory.advance(rows, state, None)
    return longer, state


def states_in_play(task, links, slots):
    memory = Memory(learning(task).signals(task))
    env = task.family.vector(task, links)
    observations, _ = env.reset(seed=0)
    env.action_space.seed(0)
    state = None
    for _ in range(slots):
        _, state = memory.advance(observations, state, None)
        yield observations, state
        observations = env.step(env.action_space.sample())[0]


@settings(max_examples=30)
@given(slots=st.integers(1, 60), seed=st.integers(0, 100))
def test_it_keeps_the_latest_values_and_their_running_averages(slots, seed):
    series = np.random.default_rng(seed).random((slots, 1, 1))
    values = series.ravel()
    changes = np.abs(np.diff(values, prepend=values[0]))
    count, *kept = remembered(Memory(Signals(1)), series)[1][0]

    window = [values[max(slots - 1 - lag, 0)] for lag in range(16)]
    short = np.array([values[:16].mean(), changes[:16].mean()])
    for statistics in zip(values[16:], changes[16:], strict=True):
        short += (statistics - short) / 16
    assert count == slots
    np.testing.assert_allclose(kept, [*window, *short, values.mean(), changes.mean()], atol=1e-5)


def test_a_link_that_starts_an_episode_forgets_and_no_other_does():
    memory = Memory(Signals(3))
    series = np.random.default_rng(0).random((10, 2, 3))
    _, before = remembered(memory, series[:-1])
    longer, _ = memory.advance(series[-1], before, np.array([True, False]))
    np.testing.assert_array_equal(longer[0], remembered(memory, series[-1:])[0][0])
    np.testing.assert_array_equal(longer[1], remembered(memory, series)[0][1])
    assert before[0].any()  # The caller's state is left alone.


def test_links_that_never_end_take_turns_to_forget():
    memory = Memory(Signals(1))
    recall = Recall(memory, links=4, lifetime=8)
    never = np.zeros(4, dtype=bool)
    begins = np.array([recall.advance(np.ones((4, 1)), never)[:, -1] == 1 for _ in range(17)])[1:]
    assert begins.sum(axis=0).tolist() == [2] * 4
    assert begins.sum(axis=1).max() == 1


def test_whitening_brings_out_the_small_directions_of_a_smooth_channel():
    task = find_task(POWER, fading="jakes:0.1", fading_bins=None, max_attempts=1)
    memory = Memory(learning(task).signals(task))
    assert fit_by_play(memory, task, seed=1, slots=20_000).slots == 20_000
    *_, (_, before), (observations, state) = states_in_play(task, 2000, 80)
    window = memory.advance(observations, before, None)[0][:, 3:35]
    plain = np.linalg.eigvalsh(np.cov(state[:, 1:33].T))
    white = np.linalg.eigvalsh(np.cov(window.T))
    # A gain's spectrum fills 0.4 of the band, so about 13 of its directions are large.
    assert plain[-17] < 0.01 * plain[-1]
    assert white[-17] > 0.1 * white[-1]


def test_a_huge_or_constant_observation_is_scaled_and_stays_finite():
    memory = Memory(Signals(1000))
    series = np.random.default_rng(0).normal(1e4, 100, (20, 50, 1000))
    series[:, :, 0] = 7
    memory.fit(remembered(memory, series)[1])
    white = remembered(memory, series)[0][:, 1000:-1]
    assert memory.whitening.shape == (6000,)
    assert not white[:, 0].any()
    np.testing.assert_allclose(white[:, 1].std(), 0.5, rtol=0.01)


@pytest.mark.parametrize("keywords", [{}, {"observation": "discrete"}, {"fading_bins": None}])
def test_a_receiver_remembers_linear_gains_in_every_form(keywords):
    *_, (_, state) = states_in_play(find_task(POWER, max_attempts=1, **keywords), 200, 40)
    gains = state[:, 1:33]
    assert (gains.mean(), np.median(gains)) == pytest.approx((1, np.log(2)), rel=0.06)


def test_a_transmitter_remembers_each_user_apart_and_skips_the_missing_reports():
    task = find_task("Scheduler-v0", gain_db=[-6, 3], fading=Trace(np.ones(8)), users=2)
    *_, (observations, state) = states_in_play(task, 3, 60)
    by_user = state.reshape(3, 2, -1)
    levels = task.observer.read(observations).entry("cqi")
    assert np.all(levels[:, 0] < levels[:, 1])
    mean_level = by_user[:, :, 9]
    changes = by_user[:, :, 11:15]
    np.testing.assert_allclose(mean_level, levels, atol=1e-5)
    assert not changes.any()


def test_a_network_plays_on_one_thread_and_leaves_the_callers_count():
    class Threads(torch.nn.Module):
        def forward(self, rows):
            return torch.tensor(torch.get_num_threads())

    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert on_arrays(Threads(), np.zeros((1, 1))) == 1
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
