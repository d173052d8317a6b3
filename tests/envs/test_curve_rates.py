"""Measured curves against their rates, in both families: MCS indices as keys, and capacity."""

import json
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA
from hypothesis import given
from hypothesis import strategies as st

from harq_gym.baselines import make_task
from harq_gym.phy.codes import BlerTable
from harq_gym.phy.codes.capacity import beats_capacity
from harq_gym.phy.codes.multirate import NrCode
from harq_gym.phy.nr import MCS_TABLES

pytestmark = pytest.mark.filterwarnings("error")

LINK_ADAPTATION = "HarqGym/LinkAdaptation-v0"
BY_MCS = {mcs: f"{DATA}/logs/mcs_curves.csv,where=mcs:{mcs}" for mcs in (4, 10, 17, 22)}
#: The spectral efficiencies that TS 38.214 prints for those MCSs.
TRUE_RATES = {
    "nr-64qam": [0.6016, 1.3281, 2.5664, 3.9023],
    "nr-256qam": [1.1758, 2.5703, 4.5234, 5.8906],
}
PAIRS = [[-3, 1], [-2, 0.8], [-1, 0.2], [0, 0.01], [1, 0.0002]]
FEEDBACK = {"powers": [0, 10], "price": 0.1}


def downlink_task(**keywords):
    return gym.make(LINK_ADAPTATION, **keywords).unwrapped.task


def advised_rates(message, table):
    return json.loads(re.search(rf"(\[[^\[]*\]) in '{table}'", str(message))[1])


@pytest.mark.parametrize("table", TRUE_RATES)
@pytest.mark.parametrize("key", [int, str])
def test_curves_by_mcs_are_told_their_rates_in_the_tasks_table(table, key):
    with pytest.raises(ValueError, match="MCS indices") as caught:
        downlink_task(rates=table, bler={key(mcs): curve for mcs, curve in BY_MCS.items()})
    assert "[4, 10, 17, 22]" not in str(caught.value)
    assert advised_rates(caught.value, table) == TRUE_RATES[table]


def test_the_advice_gives_each_mcs_its_own_curve():
    with pytest.raises(ValueError, match="as rates, and as the keys of bler") as caught:
        downlink_task(bler=BY_MCS)
    rates = advised_rates(caught.value, "nr-64qam")
    task = downlink_task(rates=rates, bler=dict(zip(rates, BY_MCS.values(), strict=True)))
    snrs = 10 ** (np.array([-1, 4, 9.5, 14]) / 10)
    assert task.error_model.bler(snrs, np.arange(4)) == pytest.approx([0.2] * 4)


def test_a_whole_table_of_curves_from_mcs_0_is_told_its_rates():
    curves = [[[mcs - 7, 1], [mcs - 5, 0.01]] for mcs in range(29)]
    with pytest.raises(ValueError, match=r"got 0\. If 0, 1, .* 28 mean MCS indices") as caught:
        downlink_task(bler=dict(enumerate(curves)))
    rates = advised_rates(caught.value, "nr-64qam")
    task = downlink_task(bler=dict(zip(rates, curves, strict=True)))
    assert [table.pairs() for _, table in task.bler] == curves


@pytest.mark.parametrize("keys", [(0, 0.5), (0, 40), (0, "fast"), (-1, 2)])
def test_keys_that_are_no_mcs_indices_get_no_such_advice(keys):
    with pytest.raises(ValueError, match="each rate in bler must be a finite number"):
        downlink_task(bler=dict.fromkeys(keys, PAIRS))


def test_mcs_indices_as_rates_are_questioned_once():
    with pytest.warns(UserWarning, match=r"beats capacity.* 4 curves, 4 do so") as caught:
        downlink_task(rates=list(BY_MCS), bler=BY_MCS)
    assert len(caught) == 1
    for table, rates in TRUE_RATES.items():
        assert advised_rates(caught[0].message, table) == rates


def with_protocol(rate, bler):
    protocol = make_task("Protocol-v0", rate=rate, **FEEDBACK).protocol
    return make_task("Protocol-v0", protocol=protocol, bler=bler, price=0.1)


@pytest.mark.parametrize(
    "make",
    [
        lambda rate, bler: downlink_task(rates=[rate], bler=bler),
        lambda rate, bler: make_task("Power-v0", rate=rate, bler=bler, **FEEDBACK),
        with_protocol,
    ],
)
@pytest.mark.parametrize(
    "curve", [BY_MCS[4], PAIRS, np.array(PAIRS), BlerTable(*np.array(PAIRS).T)]
)
@pytest.mark.parametrize("keyed", [False, True])
def test_a_curve_far_past_capacity_is_questioned_in_any_form(make, curve, keyed):
    with pytest.warns(UserWarning, match=r"rate 4 has a BLER of 0\.0002 at 9\.8 dB.* 11\.8 dB"):
        make(4, {4: curve} if keyed else curve)
    with warnings.catch_warnings(record=True) as caught:
        make(0.6016, {0.6016: curve} if keyed else curve)
    assert not caught


@given(st.floats(0.01, 12), st.floats(-10, 10))
def test_only_a_waterfall_well_below_shannons_snr_beats_capacity(rate, gap_db):
    middle = 10 * np.log10(2**rate - 1) + gap_db
    table = BlerTable([middle - 0.1, middle + 0.1], [1, 0])
    if abs(gap_db + 2) > 1e-6:
        assert beats_capacity(rate, table) == (gap_db < -2)


@pytest.mark.parametrize("blocklength", [20, 1000])
@pytest.mark.parametrize("table", MCS_TABLES)
def test_the_best_codes_of_any_length_pass(table, blocklength):
    code = NrCode(MCS_TABLES[table], blocklength, gap_db=0)
    snr_db = np.arange(-25, 35, 0.5)
    for mcs, rate in enumerate(code.rates):
        errors = np.minimum.accumulate(code.bler(10 ** (snr_db / 10), np.array(mcs)))
        assert not beats_capacity(rate, BlerTable(snr_db, errors))


WHOLE_FILE = DATA / "logs" / "mcs_curves.csv"


@pytest.mark.parametrize("bler", [WHOLE_FILE, str(WHOLE_FILE), {"mcs": BY_MCS}])
def test_a_whole_file_is_taken_as_those_mcss_of_the_tasks_table(bler):
    task = downlink_task(bler=bler)
    assert task.rates == pytest.approx(TRUE_RATES["nr-64qam"], abs=1e-4)
    snrs = 10 ** (np.array([-1, 4, 9.5, 14]) / 10)
    assert task.error_model.bler(snrs, np.arange(4)) == pytest.approx([0.2] * 4)
    assert downlink_task(**json.loads(json.dumps(task.kwargs()))) == task


def sionna_file(folder, table):
    sizes = {"100": {"BLER": [1, 0.5]}, "500": {"BLER": [1, 0.01]}}
    curves = {mcs: {"CBS": sizes, "SNR_db": [mcs, mcs + 3]} for mcs in (3, 27)}
    path = folder / "table.json"
    path.write_text(json.dumps({"category": {"1": {"index": {table: {"MCS": curves}}}}}))
    return path


def test_sionnas_layout_needs_a_block_size_and_the_table_that_it_names(tmp_path):
    path = sionna_file(tmp_path, table=2)
    with pytest.raises(ValueError, match=r"for MCS 3: .*Choose with where=\{'CBS': 100\}"):
        downlink_task(bler=path)
    with pytest.raises(ValueError, match="for the MCS table 'nr-256qam', and rates is 'nr-64qam'"):
        downlink_task(bler=f"{path},where=CBS:500")
    task = downlink_task(bler=f"{path},where=CBS:500", rates="nr-256qam")
    assert task.rates == pytest.approx([0.877, 7.4063], abs=1e-4)
    assert task.error_model.bler(10**3.0, np.array([1])) == pytest.approx(0.01)
    assert downlink_task(**task.kwargs()) == task


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"bler": WHOLE_FILE, "rates": [1, 2]}, "so rates must name their table"),
        (
            {"bler": {"mcs": {28: PAIRS}}, "rates": "nr-256qam"},
            "MCS 28, and 'nr-256qam' ends at 27",
        ),
        ({"bler": {"mcs": {"QPSK": PAIRS}}}, "each MCS of bler must be an integer from 0 to 28"),
        ({"bler": {"mcs": {4: PAIRS, "4": PAIRS}}}, "one table for each MCS"),
        ({"bler": {"mcs": PAIRS}}, "bler by MCS is"),
    ],
)
def test_curves_that_fit_no_mcs_are_refused(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        downlink_task(**keywords)


def test_a_row_with_no_mcs_is_not_dropped_in_silence(tmp_path):
    (tmp_path / "merged.csv").write_text("mcs,snr_db,bler\n4,0,1\n,2,0\n9,4,1\n,6,0\n")
    with pytest.raises(ValueError, match="has a blank; give each row its MCS"):
        downlink_task(bler=tmp_path / "merged.csv")
