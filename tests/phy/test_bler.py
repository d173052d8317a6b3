"""BLER tables: the curve, its validation and its files."""

import json
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from harq_gym.phy.codes.bler import BlerTable, as_bler_table

pytestmark = pytest.mark.filterwarnings("error")

TABLE = BlerTable([-2.5, 0, 3], [1, 0.5, 0.007])
CSV = "SNR (dB),BLER\n-2.5,1\n0,0.5\n3,0.007\n"


def linear(decibels):
    return 10 ** (np.asarray(decibels) / 10)


@pytest.fixture
def load(tmp_path):
    def load(content, **columns):
        path = tmp_path / "bler.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return BlerTable.from_file(path, **columns)

    return load


def test_the_curve_is_log_linear_inside_one_below_and_flat_above():
    table = BlerTable([0, 10], [0.1, 0.001])
    snr = np.array([[0, 0.999, 1], [10**0.5, 10, np.inf]])
    assert_allclose(table(snr), [[1, 1, 0.1], [0.01, 0.001, 0.001]])
    assert [table(0), table(1.0), table(float("inf"))] == [1, 0.1, 0.001]
    assert type(table(2.0)) is float


def test_the_curve_is_linear_on_the_way_to_zero():
    table = BlerTable([0, 10, 20], [0.4, 0, 0])
    assert_allclose(table(linear([0, 2.5, 10, 15, 30])), [0.4, 0.3, 0, 0, 0])


def test_one_point_is_a_step():
    assert BlerTable([3], [0.1])(linear([2.99, 3, 50])).tolist() == [1, 0.1, 0.1]


def test_noise_is_levelled_upwards_with_a_warning():
    with pytest.warns(UserWarning, match="rises with SNR after 1 dB"):
        table = BlerTable([0, 1, 2, 3], [0.9, 0.1, 0.12, 0.01])
    assert table.bler == (0.9, 0.1, 0.12, 0.01)
    assert_allclose(table(linear([0, 1, 1.5, 2, 3])), [0.9, 0.12, 0.12, 0.12, 0.01])


@given(st.dictionaries(st.integers(-300, 300), st.just(0) | st.floats(1e-12, 1), max_size=8))
@example({0: 0.59375, 50: 0, 51: 0.3132225622141532})
def test_the_curve_never_rises_and_never_beats_a_measurement(points):
    points = {-31.0: 1, **{tenths / 10: rate for tenths, rate in points.items()}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        table = BlerTable(points.keys(), points.values())
    curve = table(np.concatenate([[0], linear(np.linspace(-40, 40, 801)), [np.inf]]))
    assert np.all(np.diff(curve) <= 0)
    assert (curve[0], curve[-1]) == (1, table.bler[-1])
    assert np.all(table(linear(table.snr_db)) >= np.array(table.bler) * (1 - 1e-9))


def test_tables_are_values():
    shuffled = BlerTable(np.array([3, -2.5, 0]), (0.007, 1, 0.5))
    assert (shuffled.snr_db, shuffled.bler) == ((-2.5, 0.0, 3.0), (1.0, 0.5, 0.007))
    assert len({TABLE, shuffled, pickle.loads(pickle.dumps(TABLE))}) == 1
    with pytest.raises(AttributeError):
        shuffled.bler = ()


@pytest.mark.parametrize(
    ("snr_db", "bler", "cause"),
    [
        ([], [], "at least one point"),
        ([0, 1], [0.5], "2 snr_db and 1 bler"),
        ([1, 1], [0.5, 0.4], "1 dB repeats"),
        ([0, 1], [50, 10], "at most 1; got 50"),
        ([0, np.nan], [0.5, 0.1], "finite"),
        ([0, 1], [0.1, 0.9], "not success rates"),
        (3, 0.1, "list of numbers"),
    ],
)
def test_bad_points_are_refused(snr_db, bler, cause):
    with pytest.raises(ValueError, match=cause):
        BlerTable(snr_db, bler)


def test_tables_paths_and_pairs_are_accepted(tmp_path):
    (tmp_path / "a.csv").write_text(CSV)
    np.save(tmp_path / "a.npy", TABLE.pairs())
    assert json.dumps(TABLE.pairs()) == "[[-2.5, 1.0], [0.0, 0.5], [3.0, 0.007]]"
    for value in TABLE, TABLE.pairs(), tmp_path / "a.csv", str(tmp_path / "a.npy"):
        assert as_bler_table(value) == TABLE
    for value in None, [1, 2], [[0, 1, 2]]:
        with pytest.raises(ValueError, match="pairs"):
            as_bler_table(value)


@pytest.mark.parametrize(
    "content",
    [
        CSV.replace("\n", "\r\n").encode("utf-16"),
        ("Gemessen in Köln\n\n" + CSV.replace(",", ";").replace(".", ",")).encode("cp1252"),
        CSV.replace("-", "−").lower(),
        "-2.5 1\n0 0.5\n3 7e-3\n",
        "x,y\n-2.5,1\n0,0.5\n3,0.007\n",
        "BER,FER,Es/N0\n0.001,0.007,3\n0.1,0.5,0\n0.4,1,-2.5\n",
        "SNR,Block error rate [%]\n-2.5,100\n0,50\n3,0.7\n",
        "SNR,BLER\ndB,%\n-2.5,100\n0,50\n3,0.7\n",
        "SNR;BLER\n-2,5;100 %\n0;50 %\n3;0,7 %\n",
        "SNR|BLER\n-2.5|1\n0|0.5\n3|0.007  x\n",
        "SNR BLER\n-2.5 1\n0 0.5 x\n3 0.007 x\n",
        "SNR BLER\n-2.5 1\n0 0.5\n3 0.007 *\n",
        "[trace]\ntitle=rate 1/2\n#  Ratio (SNR) || Rates (BER, FER) || Time\n"
        "# Es/N0 | Eb/N0 || FRA | FE | FER || ET/RT\n# (dB) | (dB) || | | || (hhmmss)\n"
        "# -----|-----||-----|-----|-----||-----\n-2.5 | 0.5 || 9 | 9 | 1.00e+00 || 00h00'01\n"
        "0 | 3 || 18 | 9 | 5.00e-01 || 00h00'02\n3 | 6 || 1e3 | 7 | 7.00e-03 || 00h00'09  x\n",
        "SNR;MCS;rate;err0;trials0;err1;trials1\n-2.5;4;0.1;50;50;9;50\n0;4;0.3;50;100;1;50\n"
        "3;4;0.5;7;1000;0;7\n",
        "snr,frames,bit errors,frame errors\n-2.5,10,99,10\n0,20,70,10\n3,1000,20,7\n",
        "snr,frames,BLER\n-2.5,100,1\n0,100,0.5\n3,1000,0.007\n",
        "[[-2.5, 1], [0, 0.5], [3, 0.007]]",
        '{"code": "ldpc", "curve": {"snr_db": [-2.5, 0, 3], "bler": [1, 0.5, 0.007]}}',
        '{"SNR": {"-2.5": {"BLER": 1}, "0": {"BLER": 0.5}, "3": {"BLER": 0.007}}}',
        "% SNR BLER\n-2.5 100%\n0 50%\n3 0.7%\n",
    ],
)
def test_every_form_gives_the_same_table(load, content):
    assert load(content) == TABLE


def test_a_linear_snr_is_converted(load):
    assert load("SNR (linear),BLER\n1,0.5\n100,0.1\n") == BlerTable([0, 20], [0.5, 0.1])


def test_snrs_that_look_linear_are_questioned(load):
    text = "SNR,BLER\n0.1,1\n1,0.5\n10,0.1\n100,0\n"
    with pytest.warns(UserWarning, match="set unit='linear'"):
        assert load(text) == load(text, unit="db")
    assert load(text, unit="linear").snr_db == (-10, 0, 10, 20)
    assert load("SNR,BLER\n20,1\n20.5,0.5\n21,0.1\n21.5,0\n").snr_db == (20, 20.5, 21, 21.5)


def test_counts_are_divided_by_their_own_trials(load):
    text = "SNR,err0,trials0,err1,trials1\n0,80,100,20,80\n1,10,100,1,10\n2,0,100,0,0\n"
    assert load(text).bler == (0.8, 0.1, 0)
    with pytest.warns(UserWarning, match="dropped 1 of 3 rows"):
        assert load(text, bler_column="err1").bler == (0.25, 0.1)
    assert load("SNR,bad,all\n0,8,10\n1,1,10\n", trials_column="all").bler == (0.8, 0.1)


CURVES = {(5, 100): [0.8, 0.3], (5, 200): [1, 0.2], (14, 100): [0.7, 0.1], (14, 200): [0.9, 0]}
NESTED = {
    mcs: {"CBS": {cbs: {"BLER": CURVES[mcs, cbs]} for cbs in (100, 200)}, "SNR": [mcs, mcs + 1]}
    for mcs in (5, 14)
}


@pytest.mark.parametrize(
    "content",
    [
        json.dumps({"about": {"by": "x"}, "table": {"1": {"MCS": NESTED}}}),
        json.dumps(
            [{"MCS": m, "CBS": c, "SNR": [m, m + 1], "BLER": b} for (m, c), b in CURVES.items()]
        ),
        "MCS,CBS,SNR,BLER\n"
        + "".join(f"{m},{c},{m + i},{b[i]}\n" for (m, c), b in CURVES.items() for i in (0, 1)),
    ],
)
def test_one_code_is_chosen_out_of_several(load, tmp_path, content):
    with pytest.raises(ValueError, match=r"'MCS' has 5, 14; column 'CBS' has 100, 200\. .*where="):
        load(content)
    with pytest.raises(ValueError, match="'CBS' has 100, 200"):
        load(content, where={"mcs": 5})
    for (mcs, cbs), rates in CURVES.items():
        expected = BlerTable([mcs, mcs + 1], rates)
        assert load(content, where={"mcs": mcs, "cbs": cbs}) == expected
        assert as_bler_table(f"{tmp_path}/bler.csv,where=mcs:{mcs},where=cbs:{cbs}") == expected


def test_a_code_that_changes_along_one_curve_can_be_allowed(load):
    assert load("mcs,SNR,BLER\n1,-2.5,1\n2,0,0.5\n3,3,0.007\n", where={"mcs": "*"}) == TABLE


def test_codes_that_where_lists_are_not_mixed_in_silence(load):
    content = "mcs,SNR,BLER\n1,-2.5,1\n1,0,0.5\n2,3,0.007\n3,3,0.9\n"
    with pytest.warns(UserWarning, match="where keeps more than one code.* 'mcs' has 1, 2"):
        assert load(content, where={"mcs": [1, 2]}) == TABLE


def test_columns_can_be_chosen_and_gaps_are_dropped(load):
    text = "level,QPSK,16QAM\n-2.5,1,1\n0,0.5,1\n3,0.007,0.6\n6,-,0.1\n"
    with pytest.warns(UserWarning, match="dropped 1 of 4 rows"):
        assert load(text, snr_column=0, bler_column="qpsk") == TABLE


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("SNR,BLER 1,BLER 2\n0,1,1\n", "bler_column. Candidates: 'BLER 1', 'BLER 2'"),
        ("SNR,BER\n0,0.1\n", "bit error rate is no BLER"),
        ("Eb/N0 (dB),BLER\n0,0.1\n", "Eb/N0 is not the SNR"),
        ("MCS,BLER\n0,0.1\n", "snr_column. Candidates: 'MCS'"),
        ("SNR,BLER\n0,50\n1,0.5\n", r"line 2: 50 .* 'BLER \(%\)'"),
        ("SNR,BLER (%)\n0,150\n", "line 2: 150 .* from 0 to 100"),
        ("SNR,BLER\n0,50%\n1,0.5\n", "mixes percentages"),
        ("SNR,BLER\n0,0.5\n1,0.1\n0,0.9\n", "line 4: 0 .* repeats"),
        ("mcs,SNR,BLER\n0,0,0.9\n0,1,0.5\n9,2,0.4\n9,3,0.1\n", "'mcs' has 0, 9"),
        ("setup,SNR,BLER\nA,0,0.9\nA,1,0.01\nB,5,0.9\nB,6,0.01\n", "'setup' has A, B"),
        ("iters,SNR,BLER\n5,0,0.9\n5,1,0.5\n50,0,0.8\n50,1,0.1\n", "'iters' has 5, 50"),
        ('{"a": {"snr": [0], "bler": [1]}, "b": {"snr": [5], "bler": [0]}}', "'key' has a, b"),
        ('{"snr": 3, "bler": [1, 0]}', "one value for each"),
        ("SNR,errors\n0,900\n1,10\n", "line 2: 900 .* set trials_column$"),
        ("SNR,errors,frames\n0,900,100\n", "more than the trials in column 'frames'"),
        ("SNR;errors;frames\n0;50;100.000\n", "thousands separator"),
        ("SNR,BLER\n0,-0.3\n1,-2\n", "no logarithms"),
        ("SNR,BLER\n0,-\n1,-\n", "'BLER' has no data"),
        ("SNR,BLER\n0,0.5\n1,<1e-5\n", "line 3: '<1e-5' is not a number"),
        ("SNR,BLER\n0,0.1\n1,0.9\n", r"bler\.csv: BLER must fall"),
        pytest.param("0,1\n" * 100_001, "limit of 100,000 rows", id="too long"),
    ],
)
def test_errors_name_the_cause(load, content, cause):
    with pytest.raises(ValueError, match=cause):
        load(content)
