"""Trace files as people save them give the right gains, or an error that names the cause."""

import csv
import io
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from harq_gym.phy._readers import trace_file
from harq_gym.phy.fading import Trace

pytestmark = pytest.mark.filterwarnings("error")

DB = [-9.5, 3.25, 12.0]
LOG = "Zeit,Straße,SNR (dB),RSRP\n0,Süd,-9.5,-100\n1,Süd,3.25,-101\n2,Ost,12,-99\n"


def gains_of(decibels):
    linear = 10 ** (np.array(decibels) / 10)
    return linear / linear.mean()


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(trace_file, "MIN_SAMPLES", 1)  # Three rows are enough to show a form.

    def load(content, **options):
        path = tmp_path / "trace.csv"
        if isinstance(content, np.ndarray):
            np.save(path := tmp_path / "trace.npy", content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Trace.from_file(path, **options).gains

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(LOG.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp850"]),
        LOG.replace("-", "–").encode("cp1252"),
        LOG.replace("-", "−").encode().replace("ü".encode(), b"\xfc"),
        "地点,SNR（dB）\n東京,-9.5\n表参道,3.25\n東京,12\n".encode("shift-jis"),
        LOG.replace("\n", "\r"),
        LOG.replace("\n", ",\n") + ",,,,\n",
        LOG.replace(",", ",\t"),
        LOG.replace(",", "   "),
        LOG.replace(",", "|"),
        LOG.replace(",", " | "),
        "| slot | SNR |\n|---:|:---|\n| 0 | -9.5 |\n| 1 | 3.25 |\n| 2 | 12 |\n",
        " slot | SNR\n------+-----\n 0 | -9.5\n 1 | 3.25\n 2 | 12\n",
        "slot SNR\n0 -9.5\n1 3.25\n2 12 x\n",
        "slot,SNR\n0,-9.5\n1,3.25,handover\n2,12*\n",
        "[-9.5, 3.25, 12]",
        '// drive 3\n{"snr": [-9.5, 3.25, 12]}',
        '{"device": {"rate": 100}, "seed": 3, "samples": [-9.5, 3.25, 12]}',
        '{"slot": {"0": 0, "1": 1, "2": 2}, "SNR": {"0": -9.5, "1": 3.25, "2": 12}}',
        '{"log": [{"t": 0, "snr": -9.5}, {"t": 1, "snr": 3.25}, {"t": 2, "snr": "12"}]}',
        '{"snr": -9.5, "cells": [1, 2]}\n{"snr": 3.25, "cells": []}\n{"snr": 12, "cells": [1]}',
        '{"phone": "A"}\nSNR\n-9.5\n3.25\n12\n',
        LOG.replace("Süd", '"Süd; 5,\nHof"'),
        "sep=;\n" + LOG.replace(",", ";"),
        f"```csv\n{LOG}```\n",
        "SNR log,,,\nSamples,3,,\n,,,\n" + LOG,
        "Samples,3\nRate,100\n\ntime,SNR in dB\n0,-9.5\n1,3.25\n2,12\n",
        "Samples,3\nsite,SNR\nA,-9.5\nB,3.25\nC,12\n",
        "time,SNR\ns,dB\n0,-9.5\n1,3.25\n2,12\n",
        "time  SNR\n----  ---\n0  -9.5\n1  3.25\n2  12\n",
        "time,SNR,note\n0,-9.5\n1,3.25,handover\n#1,99,\n2,12\n",
        "site,level\nCell 1,-9.5\nCell 2,3.25\nCell 3,12\n",
        "Time (s)  Channel gain\n0  -9.5\n1  3.25\n2  12\n",
        "# drive 3\n# time snr_db\n0 -9,5\n1 3,25\n2 12\n",
        "time,target SNR,SS-SINR\n0,5,-9.5\n1,5,3.25\n2,5,12\n",
        "-9.5\n\n3.25\n  \n12",
        "-9,5\n3,25\n12\n",
        "% at 50% load\n-9.5\n3.25\n12\n",
        "SNR site speed\n-9,5 A 1,5\n3,25 B 1,5\n12 C 1,5\n",
        "SNR\n-9,5\n3,25\n12,0\n",
        "SNR, dB\n-9,5\n3,25\n12,0\n",
        "SNR\n-9.5 dB\n3.25 dB\n1.2E+01dB\n",
        np.array(DB),
        np.array([DB], ">f4"),
        np.array(list(enumerate(DB)), [("slot", int), ("snr_db", float)]),
    ],
)
def test_every_form_gives_the_same_gains(load, content):
    assert_allclose(load(content), gains_of(DB))


@pytest.mark.slow
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None)
@given(
    decibels=st.lists(st.integers(-4000, 4000).map(lambda n: n / 100), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    columns=st.lists(st.sampled_from(["slot", "site", "speed"]), unique=True),
    place=st.integers(0, 3),
    name=st.sampled_from(["SNR", "snr_db", "Sinr [dB]", "GAIN (DB)", "SNRdB"]),
    title=st.sampled_from(["", "Drive test\n", "Drive test 3, Cork\n\n", "# SNR log\n"]),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    minus=st.sampled_from("-−"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_forms_combine(load, decibels, marks, columns, place, name, title, end, minus, encoding):
    separator, point = marks
    columns = [*columns[:place], name, *columns[place:]]
    lines = [separator.join(columns)]
    for slot, value in enumerate(decibels):
        cells = {"slot": str(slot), "site": "Cork", "speed": "1.5", name: f"{value:g}"}
        line = separator.join(cells[column] for column in columns)
        lines.append(line.replace(".", point).replace("-", minus))
    # A few random values can look like a log with a placeholder, so say that there is none.
    gains = load((title + end.join(lines)).encode(encoding), missing=[])
    assert_allclose(gains, gains_of(decibels))


NOTES = st.text('ab 1.,;|:\t"\n', max_size=5)


@pytest.mark.slow
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None)
@given(
    rows=st.lists(st.tuples(NOTES, st.floats(-50, 50), NOTES), min_size=1, max_size=4),
    delimiter=st.sampled_from(",;\t|:"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    header=st.sampled_from([False, 0, 2]),
)
def test_a_stated_layout_is_read_as_the_csv_module_reads_it(load, rows, delimiter, quoting, header):
    text = io.StringIO(newline="")
    above = [["run", 1, 2]] * header + [["place", "level", "note"]] * (header is not False)
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(above + rows)
    text.seek(0)
    expected = [float(row[1]) for row in list(csv.reader(text, delimiter=delimiter))[len(above) :]]
    column = 1 if header is False else "level"
    gains = load(text.getvalue(), column=column, delimiter=delimiter, header=header, missing=[])
    assert_allclose(gains, gains_of(expected))


@pytest.mark.slow
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None)
@given(
    rows=st.lists(st.tuples(st.floats(-50, 50), NOTES), min_size=2, max_size=4),
    delimiter=st.sampled_from(",;\t|"),
)
def test_what_the_csv_module_writes_needs_no_option(load, rows, delimiter):
    text = io.StringIO(newline="")
    numbered = [(slot, *row) for slot, row in enumerate(rows)]
    csv.writer(text, delimiter=delimiter).writerows([("slot", "SNR", "note"), *numbered])
    assert_allclose(load(text.getvalue(), missing=[]), gains_of([value for value, _ in rows]))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("-9,5\n3,25\n12,0\n", {"delimiter": "semicolon"}),
        ("0:-9.5\n1:3.25\n2:12\n", {"delimiter": ":", "column": 1}),
        ("0 | 1 | -9.5\n1 | 1 | 3.25\n2 | 1 | 12\n", {"delimiter": "|", "column": 2}),
        ("0 | -9.5\n1 | 3.25\n2 | 12\n", {"column": 1}),
        ("700,2600\n0,-9.5\n0,3.25\n0,12\n", {"header": True, "column": "2600"}),
        ("1,2\n3,4\nt,x\ns,dB\n0,-9.5\n1,3.25\n2,12\n", {"header": 2, "column": "x"}),
        ("# t x\n# a b\n0 -9.5\n1 3.25\n2 12\n", {"header": 0, "column": "x"}),
        ("# linear\n-9.5\n3.25\n12\n", {"header": False}),
    ],
)
def test_a_guess_can_be_overruled(load, content, options):
    assert_allclose(load(content, **options), gains_of(DB))


@pytest.mark.parametrize("column", ["SNR (dB)", "snr", " snr_dB ", 2, np.int64(2)])
def test_columns_go_by_name_or_index(load, column):
    assert_allclose(load(LOG, column=column), gains_of(DB))


def test_a_named_column_overrides_the_snr(load):
    assert_allclose(load(LOG, column="rsrp"), gains_of([-100, -101, -99]))
    assert_allclose(
        load("t,Dämpfung\n0,0\n1,10".encode("cp1252"), column="DÄMPFUNG"), [2 / 11, 20 / 11]
    )
    assert_allclose(load(np.column_stack([[0, 1, 2], DB]), column=1), gains_of(DB))


def test_linear_gains(load):
    both = "SNR (dB),SNR (linear)\n0,1\n4.77,3\n"
    assert load(both, column="snr_lin", unit="linear").tolist() == [0.5, 1.5]
    assert load("0\n2\n", unit="linear").tolist() == load("-inf\n7\n").tolist() == [0, 2]


@pytest.mark.parametrize("mark", ["-", "", "NaN", "n/a", "#N/A", "#DIV/0!", "null", "–"])
@pytest.mark.parametrize("gap", [1, 1500])
def test_missing_samples_are_dropped_with_one_warning(load, mark, gap):
    cells = [mark] * gap + ["-9.5", mark, "3.25", "12"]
    text = "time,SNR,state\n" + "".join(f"12:00:01,{cell},D\n" for cell in cells)
    with pytest.warns(UserWarning, match=f"dropped {gap + 1} missing of {gap + 4} ") as caught:
        assert_allclose(load(text), gains_of(DB))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("content", "options", "doubt", "decibels"),
    [
        ("1,5\n2,25\n", {"column": 0}, "if the commas are decimal", [1, 2]),
        ("0 | 3 | 7\n1 | 5 | 7\n", {"column": 2}, "counts each '.' as a column", [3, 5]),
        ("about -9.5\n3\n12\n", {}, "read as a column's name", [3, 12]),
        ("day hour my linear gain\nMon 12:00 3\nMon 12:01 5\n", {}, "states a unit", [3, 5]),
    ],
)
def test_doubtful_readings_warn(load, content, options, doubt, decibels):
    with pytest.warns(UserWarning, match=doubt):
        assert_allclose(load(content, **options), gains_of(decibels))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("a,b\n1,2\n", {}, "Candidates: 'a', 'b'"),
        ("1,5\n2,25\n", {}, "Candidates: 0, 1 .* decimal"),
        ("t,SNR,SINR\n0,1,2\n", {}, "Candidates: 'SNR', 'SINR'$"),
        ("speed,level\n3,-\n4,-\n", {}, "Candidates: 'speed', 'level'"),
        ("time,level\n0,low\n1,high\n", {}, "cannot tell which column"),
        ("SNR (dB),SNR (linear)\n0,1\n", {"column": "snr"}, "matches 'SNR .dB.', 'SNR .linear.'"),
        ("RSRP,SNR\n-90,-\n-91,-\n", {}, "'SNR' has no data, as all 2 of its values are missing"),
        ("RSRP,SNR\n-90,\n-91,\n", {}, "'SNR' has no data"),
        ("time,SNR\n12:00,\n12:01,\n", {}, "'SNR' has no data"),
        ("SNR\n-\n-\n", {}, "'SNR' has no data"),
        (LOG, {"column": "RSRQ"}, "no column 'RSRQ'. Did you mean 'RSRP'"),
        (LOG, {"column": 4}, "from 0 to 3"),
        (LOG, {"column": True}, "from 0 to 3"),
        (LOG, {"column": "Straße"}, "line 2: 'Süd' is not a number"),
        ("1\n2\n", {"column": "SNR"}, "no header"),
        (LOG, {"unit": "linear"}, "marked as dB .* set unit='db'"),
        ("gain_linear\n1\n2\n", {"unit": "db"}, "set unit='linear'"),
        ("3 dB\n4 dB\n", {"unit": "linear"}, "set unit='db'"),
        ("SNR\n1\n\n-2\n", {"unit": "linear"}, "line 4: -2 .* negative"),
        ("SNR\n0\n0\n", {"unit": "linear"}, "every gain .* is zero"),
        ('gain\n999\n"1,234"\n', {"unit": "linear"}, "'1,234'.* thousands"),
        ("SNR\n1\n2147483647\n", {}, "line 3: 2147483647 .* missing=.2147483647.$"),
        ("SNR\n1\nerror\n2\n3\n", {}, "line 3: 'error' is not a number"),
        ("1\nerror\n2\n3\n", {}, "line 2: 'error' is not a number"),
        ("SNR\n(9.5)\n1\n2\n", {}, "line 2: '.9.5.' is not a number"),
        ("SNR\n1\n1_0\n", {}, "line 3: '1_0' is not a number"),
        ("t;SNR\n0;1.234\n1;2,5\n", {}, "line 3: .* '1.234' and '2,5'"),
        ("t,SNR\n0,1,5\n1,2,5\n", {}, "line 2: '0,1,5' has 3 cells"),
        ("t SNR CQI\n0 1 9\n1 9\n2 3 9\n", {}, "line 3: '1 9' has 2 cells"),
        ('SNR,note\n1,ok\n2,"open\n3,ok\n', {}, "line 3: a quote is unbalanced"),
        (LOG + "Mean,,1.9,-100\n", {}, "line 5: 'Mean' marks a summary row"),
        ("t,SNR\n", {}, "has no data"),
        ("\n", {}, "is empty"),
        (b"PK\x03\x04workbook", {}, "save the table as CSV"),
        (pickle.dumps(DB, protocol=4), {}, "is a pickle"),
        (b"\x93NUMPY\x01", {}, "cut short"),
        (np.array([{}, 1]), {}, "Python objects"),
        (np.array([1j, 2]), {"unit": "db"}, "marked as complex"),
        (np.ones(3), {"header": True}, "no delimiter or header"),
        ("1,2,3\n", {}, "one row of numbers"),
        ("t,SNR\n0,1\n1,2\nt,SNR\n0,3\n", {}, "header appears again and the time starts again"),
        ("t,SNR\n0,1\nx,SNR\n1,2\n", {}, "line 3: the header appears again"),
        ("0:1\n1:2\n", {}, "set delimiter"),
        ("t SNR state\n0 1 D\n1 pm 2 D\n2 3 D\n", {}, "line 3: .* 4 cells"),
        ("version https://git-lfs.github.com/spec/v1\nsize 5\n", {}, "Git LFS pointer"),
        ('{"snr": [1, 2', {}, "not valid JSON"),
        pytest.param("[" * 5000 + "]" * 5000, {}, "nested too deeply", id="deep"),
        ('{"t": [0, 1, 2], "snr": [1, 2]}', {}, "'t' has 3, 'snr' has 2"),
        (LOG, {"delimiter": "::"}, "delimiter must be one character"),
        (LOG, {"header": "yes"}, "header, unless True or False, must be an integer"),
        (LOG, {"header": 40}, "no line below header=40"),
        (LOG, {"header": False, "column": 2}, "line 1: 'SNR .dB.' is not a number"),
        (LOG, {"where": "Zeit=0"}, "where must be a dict"),
        (LOG, {"where": {"Zeit": None}}, "must be a number, a text or a list"),
        (LOG, {"where": {"Zeiten": 0}}, "no column 'Zeiten'. Did you mean 'Zeit'"),
        (LOG, {"where": {"Straße": "Nord"}}, "is never Nord. Its values: Süd, Ost"),
        (np.ones((3, 2)), {}, "Candidates: 0, 1"),
        (np.ones((2, 2, 2)), {}, "one sample per row"),
    ],
)
def test_errors_name_the_cause_in_one_line(load, content, options, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        load(content, **options)
    assert "\n" not in str(caught.value)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None)
@given(st.lists(st.sampled_from([*',;|\t \n\n"#-.(%1[]{}:j', "25", "SNR", "dB", "x"]), max_size=25))
def test_any_text_gives_gains_or_an_error_that_names_the_file(load, pieces):
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            outcome = load("".join(pieces)).mean() == pytest.approx(1)
    except ValueError as error:
        outcome = "trace.csv" in str(error)
    assert outcome


@pytest.mark.parametrize(
    "top", ["gain_linear", "# SNR (linear)", "SNR\nlinear", "sinrLinear", "power (mW)"]
)
def test_a_heading_that_states_a_linear_unit_is_believed(load, top):
    assert_allclose(load(f"{top}\n1\n3\n"), [0.5, 1.5])


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("     |---DL---|--UL--\nrnti | cqi mcs | snr mcs\n", "4601 |  15  {0} | {1} 19\n"),
        ("------UL------\nrnti mcs snr\n", "46 {0} {1}\n"),
        ("\ufefft,SNR\ns,dB\n", "{0},{1}\n"),
        ("Drive test\n\nt;SNR\n", "{0};{1}\n"),
    ],
)
def test_a_header_may_come_again_on_every_page(load, top, row):
    rows = [row.format(*pair) for pair in enumerate(DB * 4)]
    pages = [top + "".join(rows[start : start + 5]) for start in range(0, len(rows), 5)]
    assert_allclose(load("".join(pages)), gains_of(DB * 4))


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        Trace.from_file(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="not a regular file"):
        Trace.from_file(tmp_path)


def test_size_limits(load, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 2**30 + 1)
    with pytest.raises(ValueError, match="limit of 2,048 MiB"):
        Trace.from_file(tmp_path / "huge.csv")
    monkeypatch.setattr(trace_file, "MAX_ROWS", 10)
    assert len(load("5\r\n6\r\n" * 5)) == len(load(np.arange(10))) == 10
    for content in "1\n" * 11, np.ones(11):
        with pytest.raises(ValueError, match="limit of 10 rows"):
            load(content)


@pytest.mark.slow
def test_other_columns_take_no_memory(load):
    content = ("note,SNR\n" + f"{'x' * 2000},1.5\n" * 10_000).encode()
    tracemalloc.start()
    try:
        assert len(load(content, missing=[])) == 10_000
        assert tracemalloc.get_traced_memory()[1] < len(content) / 2
    finally:
        tracemalloc.stop()
