import numpy as np
import pytest

from harq_gym.phy.codes import BlerTable, mutual_information
from harq_gym.phy.codes.bicm import POINTS_PER_BIT, bicm_table
from harq_gym.phy.codes.multirate import IdealCode, MeasuredCode, NrCode
from harq_gym.phy.nr import CQI_TABLES, MCS_TABLES

#: (MCS, blocklength, BLER, SNR in dB) for blocks of 500 bits, interpolated from the LDPC tables
#: in Sionna (NVIDIA, Apache-2.0).
SIONNA = [
    (9, 377, 0.1, 3.50),
    (16, 195, 0.1, 8.96),
    (20, 150, 0.1, 12.05),
    (24, 111, 0.1, 15.95),
    (9, 377, 0.01, 3.92),
    (20, 150, 0.01, 12.61),
]


@pytest.mark.parametrize(("mcs", "blocklength", "bler", "snr_db"), SIONNA)
def test_one_gap_fits_ldpc_tables(mcs, blocklength, bler, snr_db):
    code = NrCode(MCS_TABLES["nr-64qam"], blocklength, gap_db=1.0)
    assert 10 * np.log10(code.thresholds(bler)[mcs]) == pytest.approx(snr_db, abs=0.35)


def test_tables_have_the_standards_spectral_efficiencies():
    def ends(table):
        return len(table), round(table[0].rate, 4), round(table[-1].rate, 4)

    assert [ends(table) for table in MCS_TABLES.values()] == [
        (29, 0.2344, 5.5547),
        (28, 0.2344, 7.4062),
    ]
    assert [ends(table) for table in CQI_TABLES.values()] == [
        (15, 0.1523, 5.5547),
        (15, 0.1523, 7.4062),
    ]
    for name, table in CQI_TABLES.items():
        assert set(table[1:]) <= set(MCS_TABLES[name])


@pytest.mark.parametrize(("bits", "capacity"), [(2, 1), (4, 2), (6, 4), (8, 6)])
def test_bicm_table_matches_a_simulated_receiver(bits, capacity):
    rng, side = np.random.default_rng(0), 2 ** (bits // 2)
    levels = np.linspace(-1, 1, side)
    levels *= np.sqrt((2**capacity - 1) / np.mean(levels**2))
    labels = np.array([n ^ n >> 1 for n in range(side)])
    sent = rng.integers(side, size=40_000)
    received = levels[sent] + rng.standard_normal(len(sent))
    likelihood = np.exp(-((received[:, None] - levels) ** 2) / 2)
    density = 0
    for bit in range(bits // 2):
        same = (labels >> bit) % 2 == (labels[sent, None] >> bit) % 2
        density += np.log2(2 * (likelihood * same).sum(1) / likelihood.sum(1))
    mean, variance = (values[capacity * POINTS_PER_BIT] for values in bicm_table(bits))
    assert mean == pytest.approx(2 * density.mean(), abs=0.03)
    assert variance == pytest.approx(2 * density.var(), rel=0.05)


def test_bicm_equals_coded_modulation_only_for_qpsk():
    snr = 2.0 ** np.arange(1, 4) - 1
    points = np.arange(1, 4) * POINTS_PER_BIT
    assert bicm_table(2)[0][points] == pytest.approx(mutual_information(snr, "qpsk"), abs=1e-3)
    assert np.all(bicm_table(6)[0][points] < mutual_information(snr, "64qam") - 0.05)


def test_snr_for_inverts_information():
    code, mcs = NrCode(MCS_TABLES["nr-256qam"], 1000, 1.0), np.arange(28)
    assert code.information(code.snr_for(code.rates, mcs), mcs) == pytest.approx(code.rates)
    assert code.snr_for(code.rates, mcs) == pytest.approx(code.thresholds(0.5))


def test_measured_curves_lend_their_gap_to_the_cqi_table():
    def curve(rate):
        shannon_db = 10 * np.log10(2**rate - 1)
        return BlerTable([shannon_db + 2, shannon_db + 4], [1, 0.01])

    floor = BlerTable([0, 30], [1, 0.2])
    code, table = MeasuredCode([1, 3, 5], [curve(1), curve(3), floor]), CQI_TABLES["nr-64qam"]
    assert code.thresholds(0.1)[2] == np.inf
    gaps = code.cqi_thresholds(table) / IdealCode([1]).cqi_thresholds(table)
    assert 10 * np.log10(gaps) == pytest.approx(3)
