"""Speeds, rates and times on an NR carrier."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harq_gym.phy.carrier import Carrier

MID_BAND = Carrier(frequency_ghz=3.5, subcarrier_spacing_khz=30, bandwidth_mhz=98.28)


def test_a_car_at_100_kmh_has_a_shift_of_324_hz():
    assert MID_BAND.doppler(100) / 0.5e-3 == pytest.approx(324.3, abs=0.05)


def test_273_resource_blocks_carry_their_resource_elements():
    elements_in_a_second = 273 * 12 * 14 * 2000
    assert MID_BAND.megabits_per_second(2.0) == pytest.approx(2 * elements_in_a_second / 1e6)


def test_a_slot_halves_as_the_spacing_doubles():
    assert Carrier(28, 120, 100).milliseconds(np.array([1, 8])).tolist() == [0.125, 1]


@given(st.floats(0.1, 500))
def test_speed_is_the_inverse_of_doppler(speed_kmh):
    assert MID_BAND.speed_kmh(MID_BAND.doppler(speed_kmh)) == pytest.approx(speed_kmh)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [((3.5e9, 30, 20), "frequency_ghz"), ((3.5, 30e3, 20), "spacing"), ((3.5, 30, 20e6), "band")],
)
def test_values_in_hertz_are_refused(arguments, name):
    with pytest.raises(ValueError, match=name):
        Carrier(*arguments)
