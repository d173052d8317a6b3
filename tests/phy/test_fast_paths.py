"""Long arrays take faster routes, which must give what the short ones do."""

import numpy as np
import pytest

from harq_gym.phy.codes.modulation import MODULATIONS
from harq_gym.phy.fading import Jakes, correlated


@pytest.mark.parametrize("name", ["qpsk", "64qam"])
def test_qam_tables_read_the_same_in_long_arrays(name):
    modulation, snrs = MODULATIONS[name], np.append(np.geomspace(1e-6, 1e6, 4999), 0)
    parts = [(modulation.information(x), modulation.dispersion(x)) for x in np.split(snrs, 50)]
    np.testing.assert_allclose(modulation.moments(snrs), np.hstack(parts), rtol=1e-14, atol=1e-15)


def test_wide_jakes_fading_is_the_same_slot_by_slot(monkeypatch):
    def gains():
        stream = Jakes(0.013).start(np.random.default_rng(0), 5)
        return np.vstack([stream.draw(slots) for slots in (1, 7, 600)])

    together = gains()
    monkeypatch.setattr(correlated, "_WIDE", 0)
    assert np.array_equal(gains(), together)
