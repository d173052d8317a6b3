"""Jakes fading whose links each draw a Doppler."""

import numpy as np
import pytest
from scipy import special, stats

from harq_gym.phy.fading import as_process

#: A sound sampler fails a test of its law this rarely.
CHANCE = 1e-6


def test_dopplers_are_uniform_in_the_logarithm_and_gains_are_rayleigh_from_the_start():
    stream = as_process("jakes:0.003..0.1").start(np.random.default_rng(0), 4000)
    logarithms = stats.uniform(np.log(0.003), np.log(0.1 / 0.003))
    for _ in range(2):
        assert stats.kstest(np.log(stream.dopplers), logarithms.cdf).pvalue > CHANCE
        for gains in stream.draw(101)[::100]:
            assert stats.kstest(gains, "expon").pvalue > CHANCE
        stream.restart(np.arange(0, 4000, 2))


@pytest.mark.parametrize(("dopplers", "slots"), [("0.003..0.1", 3000), ("0.1..2", 300)])
def test_each_link_has_the_autocorrelation_of_its_doppler(dopplers, slots):
    stream = as_process(f"jakes:{dopplers}").start(np.random.default_rng(0), 600)
    swings = stream.draw(slots) - 1
    for lag in (1, 3, 10, 30):
        measured = (swings[lag:] * swings[:-lag]).mean(axis=0)
        cycles = stream.dopplers * lag
        errors = measured - special.j0(2 * np.pi * cycles) ** 2
        for similar in np.split(np.argsort(stream.dopplers), 4):
            if cycles[similar].max() < 6:
                assert stats.ttest_1samp(errors[similar], 0).pvalue > CHANCE


def test_gains_do_not_depend_on_how_many_slots_are_drawn_at_a_time():
    process = as_process("jakes:0.003..0.5")
    whole = process.start(np.random.default_rng(0), 5).draw(400)
    stream = process.start(np.random.default_rng(0), 5)
    parts = [stream.draw(slots) for slots in (1, 7, 256, 136)]
    assert np.concatenate(parts) == pytest.approx(whole)
