"""The helpers that build an action refuse what would play another one."""

import numpy as np
import pytest
from helpers import CONTINUOUS, POWER
from hypothesis import given
from hypothesis import strategies as st

from harq_gym.baselines import make_task

CELL = make_task("HarqGym/Scheduler-v0", powers=[5, 10])
COUNTS = dict(zip(("user", "mcs", "power"), CELL.action_counts, strict=True))
FORMS = (int, float, np.int64, np.int8, np.array, lambda index: np.int8([0, index]))


@given(st.integers(-2, 5), st.integers(-2, 31), st.integers(-2, 3), st.sampled_from(FORMS))
def test_a_downlink_action_means_its_indices_or_is_refused(user, mcs, power, form):
    asked = {"user": user, "mcs": mcs, "power": power}
    arguments = {name: form(index) for name, index in asked.items()}
    if wrong := [name for name in asked if not 0 <= asked[name] < COUNTS[name]]:
        name = wrong[0]
        with pytest.raises(ValueError, match=f"{name} .* to {COUNTS[name] - 1}; got {asked[name]}"):
            CELL.action(**arguments)
    else:
        action = np.ravel(CELL.action(**arguments))[-1]
        assert np.unravel_index(action, CELL.action_counts) == (user, mcs, power)


@pytest.mark.parametrize("mcs", [29, 0.5, np.nan, np.inf, None, "3", np.array([[1.0, 2.5]])])
def test_what_is_no_index_is_refused(mcs):
    with pytest.raises(ValueError, match="mcs must be an integer from 0 to 28"):
        CELL.action(user=0, mcs=mcs)


def test_indices_broadcast():
    actions = CELL.action(user=np.arange(2), mcs=np.array([[0], [3]]), power=1)
    assert actions.tolist() == [[1, 59], [7, 65]]


@pytest.mark.parametrize("power", [-3.0, np.nan, np.array([1, -3])])
def test_a_continuous_action_needs_a_power_that_can_be_sent(power):
    with pytest.raises(ValueError, match="power must be linear, and at least 0"):
        make_task(CONTINUOUS).action_for(power)


def test_a_task_of_levels_has_no_continuous_action():
    with pytest.raises(ValueError, match="action_for needs continuous actions"):
        make_task(POWER, powers=[0, 1, 2]).action_for(2.0)
