"""What a trace's values show: their unit, placeholders, several links, and too few samples."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import BRIEF, DATA
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from harq_gym.agents import load
from harq_gym.benchmark._sweeps.sweep import load_sweep
from harq_gym.phy.fading import GaussMarkov, Trace, as_process

pytestmark = pytest.mark.filterwarnings("error")

H = np.random.default_rng(0).normal(size=(120, 2)).round(3) @ [1, 1j]
SLOW = 10 * np.log10(GaussMarkov(0.98).start(np.random.default_rng(0), 2).draw(60))
NEAR, FAR = (SLOW + np.array([20, 0])).round(1).T
LOGS = DATA / "logs"
CQIS = np.loadtxt(LOGS / "cqi.csv", int, delimiter=",", skiprows=1)[:, 1]


def of_db(decibels):
    return Trace(10 ** (np.asarray(decibels) / 10))


def assert_same(trace, expected):
    assert_allclose(trace.gains, expected.gains)
    assert as_process(trace.spelling) == trace


@pytest.fixture
def write(tmp_path):
    def write(**columns):
        rows = [columns, *zip(*columns.values(), strict=True)]
        path = tmp_path / "log.csv"
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8")
        return path

    return write


@pytest.mark.parametrize(
    "gains", [abs(H) ** 2, 1e-9 * abs(H) ** 2, 10 * abs(H) ** 2, 1 + H.real / 9]
)
def test_linear_gains_are_not_taken_for_decibels_in_silence(write, gains):
    path = write(gain=gains)
    with pytest.warns(UserWarning, match="set unit='linear'"):
        assert Trace.from_file(path) == Trace.from_file(path, unit="db")
    assert_same(Trace.from_file(path, unit="linear"), Trace(gains))


@pytest.mark.parametrize("gains", [1000 * abs(H) ** 2, [4820.5] * 12, [4820.5, 977.1] * 6])
def test_large_linear_gains_are_not_called_placeholders(write, gains):
    with pytest.raises(ValueError, match=r"set unit='linear'$"):
        Trace.from_file(write(SNR=gains))
    assert_same(Trace.from_file(write(SNR=gains), unit="linear", missing=[]), Trace(gains))


def test_a_log_of_cqis_is_questioned_and_the_advice_restores_its_fading():
    with pytest.warns(UserWarning, match='seems to hold CQIs.*set unit="cqi"'):
        halved = Trace.from_file(LOGS / "cqi.csv", "dl_cqi")
    assert halved == Trace.from_file(LOGS / "cqi.csv", "dl_cqi", unit="db")

    trace = Trace.from_file(LOGS / "cqi.csv", unit="cqi")
    assert np.log(trace.gains).std() / np.log(halved.gains).std() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, CQIS[:10]) for name in ("CQI", "wbCqi", "DL-CQI", "cqi0", "PCell CQI [idx]")),
        ("Channel Quality Indicator", CQIS[:10]),
        ("avg_cqi", (CQIS[1:] + CQIS[:-1]) / 2),
        ("avg_cqi", CQIS / 5),  # These look linear too.
        ("HSDPA CQI", 2 * CQIS),
        ("quality", CQIS),
        ("", CQIS),
    ],
)
def test_cqis_are_known_by_their_name_or_their_values(write, name, values):
    path = write(**{name: values})
    with pytest.warns(UserWarning, match='seems to hold CQIs.*unit="cqi"'):
        Trace.from_file(path)
    assert_same(Trace.from_file(path, unit="db"), of_db(values))


def test_a_placeholder_does_not_hide_cqis(write):
    with pytest.warns(UserWarning, match=r"missing=\[255\]|seems to hold CQIs") as caught:
        Trace.from_file(write(quality=[*CQIS, 255]))
    assert len(caught) == 2


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, CQIS) for name in ("SNR", "cqi_sinr", "CQI (dB)", "level_db")),
        ("level", CQIS[:20]),
        ("level", CQIS + 1),
        ("level", CQIS - 5),
        ("level", CQIS - 0.5),
        ("level", [3, 12] * 40),
    ],
)
def test_decibels_are_not_taken_for_cqis(write, name, values):
    assert_same(Trace.from_file(write(**{name: values})), of_db(values))


def test_no_other_unit_reads_cqis_in_silence():
    with pytest.warns(UserWarning, match="read as linear gains, but is named like a CQI"):
        Trace.from_file(LOGS / "cqi.csv", "dl_cqi", unit="linear")


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"cqi": [*CQIS, 16]}, "16 in column 'cqi' is no CQI, which is from 0 to 15"),
        ({"cqi": [*CQIS, -1]}, r"missing=\[-1\]"),
        ({"level (dB)": CQIS}, "is marked as dB but unit is 'cqi'"),
    ],
)
def test_what_is_no_cqi_is_refused_as_one(write, columns, cause):
    with pytest.raises(ValueError, match=cause):
        Trace.from_file(write(**columns), unit="cqi")


def test_snrs_that_are_read_as_cqis_are_questioned(write):
    with pytest.warns(UserWarning, match="read as CQIs, but is named like an SNR"):
        Trace.from_file(write(SNR=CQIS), unit="cqi")


@pytest.mark.parametrize("value", [0, -20, 12.5])
def test_a_constant_column_is_questioned(write, value):
    path = write(time=range(16), rsrp=FAR[:16], sinr=[value] * 16)
    with pytest.warns(UserWarning, match="'sinr' is constant"):
        Trace.from_file(path)
    assert_same(Trace.from_file(path, missing=[]), Trace([1] * 16))


@pytest.mark.parametrize("digits", [0, 2])
@pytest.mark.parametrize("level", [-90, 0, 15, 30])
@pytest.mark.parametrize("ceiling", [25, np.inf])
def test_an_ordinary_log_in_decibels_raises_no_alarm(write, level, digits, ceiling):
    decibels = np.minimum(level + 20 * np.log10(abs(H)), ceiling).round(digits)
    slots = np.arange(len(H))
    path = write(
        time=slots // 3,
        frame=slots // 20,
        slot=slots % 20,
        harq=slots % 8,
        rnti=[70] * len(H),
        node=slots // 25 % 2,
        state=slots > 0,
        cqi=decibels // 5,
        bars=decibels // 8,
        crc=decibels + 3 * H.imag > level - 3,
        flag=H.real > 0,
        SNR=decibels,
    )
    assert_same(Trace.from_file(path), of_db(decibels))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "mark", "every"),
    [
        (12, 0, 2),
        (0, 0, 2),
        (0, -1, 3),
        (-90, -200, 10),
        (-90, -140, 60),
        (-90, 0, 10),
        (5, 99, 60),
        (5, -99.9, 9),
    ],
)
def test_a_placeholder_is_named_and_can_be_dropped(write, level, mark, every):
    measured = (level + 3 * H.real).round(2) + 0.001
    gaps = np.arange(len(H)) % every == 0
    logged = np.where(gaps, mark, measured)
    path = write(SNR=logged)
    with pytest.warns(UserWarning, match=rf"in {gaps.sum()} of 120 .* missing=\[{mark}\]"):
        Trace.from_file(path)
    assert_same(Trace.from_file(path, missing=[mark]), of_db(measured[~gaps]))
    assert_same(Trace.from_file(path, missing=[]), of_db(logged))


@pytest.mark.parametrize("unit", [None, "db", "linear"])
@pytest.mark.parametrize("mark", [2147483647, -999])
def test_an_impossible_value_is_named_in_either_unit(write, unit, mark):
    path = write(SNR=[mark, *range(5, 15)])
    with pytest.raises(ValueError, match=rf"line 2: .* missing=\[{mark}\]$") as caught:
        Trace.from_file(path, unit=unit)
    assert "unit='linear'" not in str(caught.value)
    assert len(Trace.from_file(path, unit=unit, missing=mark).gains) == 10


def test_placeholders_in_linear_gains_words_and_single_precision(write, tmp_path):
    with pytest.warns(UserWarning, match=r"missing=\[9999\]"):
        Trace.from_file(write(gain=[*abs(H) ** 2, 9999]), unit="linear")
    assert_same(Trace.from_file(write(SNR=[*FAR, "No signal"]), missing="no signal"), of_db(FAR))
    np.save(tmp_path / "a.npy", np.float32([*FAR, -99.9]))
    assert len(Trace.from_file(tmp_path / "a.npy", missing=[-99.9]).gains) == len(FAR)


def test_a_user_with_zeros_when_idle_is_one_link():
    path = LOGS / "cell_metrics.csv"
    logged = np.loadtxt(path, delimiter=",", skiprows=1)[:, 3]
    with pytest.warns(UserWarning, match=r"'ul_sinr' is 0 in .* missing=\[0\]") as caught:
        Trace.from_file(path)
    assert len(caught) == 1
    active = Trace.from_file(path, missing=[0])
    assert len(active.gains) == 104
    assert_same(active, of_db(logged[logged != 0]))
    assert_same(Trace.from_file(path, missing=[]), of_db(logged))


IDLE = np.random.default_rng(2).random(120) < 0.4
STEADY = (12 + H.real / 2).round(2)


@pytest.mark.parametrize(
    ("mark", "name", "labels"),
    [
        *((mark, "state", ("idle", "active")) for mark in (0, -1, -128, 99, 5, 18.5)),
        (0, "prbs", (0, 52)),
        (0, "rnti", (0, 61)),
        (-128, "cell", (-1, 3)),
    ],
)
def test_any_mark_of_idle_rows_is_a_placeholder_and_no_second_link(write, mark, name, labels):
    path = write(**{name: np.where(IDLE, *labels)}, SINR=np.where(IDLE, mark, STEADY))
    with pytest.warns(UserWarning, match=rf"in {IDLE.sum()} of 120 .* missing=\[{mark}\]"):
        Trace.from_file(path)
    assert_same(Trace.from_file(path, missing=[mark]), of_db(STEADY[~IDLE]))


@pytest.mark.parametrize("mark", [0, 5])
@pytest.mark.parametrize("name", ["rnti", "sector"])
def test_idle_rows_do_not_hide_a_second_link(write, name, mark):
    far = np.arange(120) % 3 == 0
    labels = np.where(IDLE, 0, np.where(far, 7, 9))
    path = write(**{name: labels}, SINR=np.where(IDLE, mark, STEADY + 20 * ~far))
    with pytest.raises(ValueError, match=f"more than one link: column '{name}'"):
        Trace.from_file(path)


TURNS, STACKED, SHUFFLED = (
    np.arange(120).reshape(2, 60).T.ravel(),
    np.arange(120),
    np.argsort(np.arange(120) % 60 + np.random.default_rng(0).random(120)),
)


def two_links(name, order, timed=True):
    columns = {"time": np.arange(120) % 60} if timed else {}
    columns |= {name: np.repeat([7, 9], 60), "SINR": np.append(NEAR, FAR)}
    return {heading: values[order] for heading, values in columns.items()}


@pytest.mark.parametrize(
    ("name", "order", "timed"),
    [
        *(("rnti", order, timed) for order in (TURNS, STACKED, SHUFFLED) for timed in (0, 1)),
        ("cellId", SHUFFLED, True),
        ("probe", TURNS, False),
        ("probe", STACKED, True),
    ],
)
def test_one_link_is_chosen_out_of_several(write, name, order, timed):
    columns = two_links(name, order, timed)
    path = write(**columns)
    with pytest.raises(ValueError, match=rf"column '{name}' has (7, 9|9, 7)\. .*where="):
        Trace.from_file(path)
    assert_same(Trace.from_file(path, where={name.upper(): 7}), of_db(NEAR))
    assert_same(Trace.from_file(path, where={int(timed): "9.0"}), of_db(FAR))
    assert_same(Trace.from_file(path, where={name: "*"}), of_db(columns["SINR"]))
    assert_same(Trace.from_file(path, where={name: [7, 8]}), of_db(NEAR))
    with pytest.warns(UserWarning, match=rf"where keeps more than one link.* '{name}' has"):
        assert_same(Trace.from_file(path, where={name: [7, 9]}), of_db(columns["SINR"]))


def test_two_users_that_where_names_are_not_mixed_in_silence():
    path = LOGS / "two_users.tsv"
    fading = f"trace:{path},where=rnti:11,where=rnti:12"
    with pytest.warns(UserWarning, match=r"mixed into one: .* 11, 12\. .*where={'rnti': 11}"):
        gym.make("HarqGym/Scheduler-v0", users=2, fading=fading)
    _, rntis, decibels = np.loadtxt(path, skiprows=1).T
    for rnti in 11, 12:
        assert_same(Trace.from_file(path, where={"rnti": rnti}), of_db(decibels[rntis == rnti]))


SOMETIMES = np.random.default_rng(1).random(120) < 0.3


@pytest.mark.parametrize(
    ("name", "labels", "apart"),
    [("DL/UL", ("UL", "DL"), 0), ("x", ("Uplink", "Downlink"), 0), ("sector", ("a", "b"), 15)],
)
@pytest.mark.parametrize("unit", ["db", "linear"])
def test_any_label_that_splits_the_rows_into_channels_is_named(write, name, labels, apart, unit):
    decibels = (20 + 2 * H.real - apart * SOMETIMES).round(1)
    samples = decibels if unit == "db" else 10 ** (decibels / 10)
    path = write(**{name: np.where(SOMETIMES, *labels)}, time=range(120), SINR=samples)
    with pytest.raises(ValueError, match=f"more than one link: column '{name}'"):
        Trace.from_file(path, unit=unit)
    kept = Trace.from_file(path, unit=unit, where={name: labels[1]})
    assert_same(kept, of_db(decibels[~SOMETIMES]))


def test_channels_that_overlap_are_questioned(write):
    path = write(set=SOMETIMES * 1, SINR=20 * np.log10(abs(H)) + 14 * SOMETIMES)
    with pytest.warns(UserWarning, match="the gain jumps whenever column 'set' changes"):
        Trace.from_file(path)
    assert len(Trace.from_file(path, where={"set": "*"}).gains) == 120


def test_links_are_told_apart_in_arrays_and_json_too(tmp_path):
    columns = two_links("ue", TURNS)
    np.save(tmp_path / "a.npy", np.rec.fromarrays(list(columns.values()), names=list(columns)))
    links = {"ue": {7: {"snr": NEAR.tolist()}, 9: {"snr": FAR.tolist()}}}
    (tmp_path / "a.json").write_text(json.dumps(links))
    for path in tmp_path / "a.npy", tmp_path / "a.json":
        with pytest.raises(ValueError, match="'ue' has 7, 9"):
            Trace.from_file(path)
        assert_same(Trace.from_file(path, where={"ue": 9}), of_db(FAR))


def test_a_user_who_reconnects_is_still_one_link(write):
    path = write(time=range(60), rnti=[70] * 30 + [71] * 30, SNR=NEAR)
    with pytest.warns(UserWarning, match=r"'rnti' changes over time \(70, 71\)"):
        assert_allclose(Trace.from_file(path).gains, of_db(NEAR).gains)
    assert_same(Trace.from_file(path, where={"rnti": [70, 71]}), of_db(NEAR))


def test_rows_that_where_leaves_out_are_not_read(write):
    path = write(metric=["snr", "state"] * 60, value=[v for snr in FAR for v in (snr, "idle")])
    assert_same(Trace.from_file(path, "value", where={"metric": "SNR"}), of_db(FAR))


@pytest.mark.slow
@settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None, max_examples=30
)
@given(st.text("aé:=;{}[]'\\ ,", max_size=6))
def test_any_value_of_where_survives_a_spelling(write, tail):
    name = f"u{tail},unit=db"
    path = write(slot=range(61), user=[f'"{name}"'] * 60 + ["other"], SNR=[*FAR, 0])
    assert_same(Trace.from_file(path, where={"user": name}), of_db(FAR))


@pytest.mark.parametrize(
    "form",
    ["{0:.3f}{1:+.3f}i", "({0:e}{1:+e}j)", "{0} + {1}i", "{0}{1:+}*I", "{0},{1}"],
)
def test_complex_coefficients_give_their_squared_magnitudes(tmp_path, form):
    rows = [form.format(h.real, h.imag).replace("+ -", "- ") for h in H]
    (tmp_path / "h.txt").write_text("\n".join(["h_re,h_im"] * ("," in form) + rows))
    assert_same(Trace.from_file(tmp_path / "h.txt"), Trace(abs(H) ** 2))


def test_complex_files_as_numpy_writes_them(tmp_path):
    np.save(tmp_path / "h.npy", H)
    np.savetxt(tmp_path / "h.txt", H)
    (tmp_path / "mixed.txt").write_text("-2\n2j\n" * 4)
    assert_same(Trace.from_file(tmp_path / "h.npy"), Trace(abs(H) ** 2))
    assert_same(Trace.from_file(tmp_path / "h.txt"), Trace(abs(H) ** 2))
    assert Trace.from_file(tmp_path / "mixed.txt", missing=[]).gains.tolist() == [1] * 8


def test_a_trace_needs_eight_samples(write):
    assert len(Trace.from_file(write(SNR=FAR[:8])).gains) == 8
    with pytest.raises(ValueError, match=r"too short .* it has 7"):
        Trace.from_file(write(SNR=[*FAR[:7], "-"]))


@pytest.mark.parametrize(
    "options",
    [
        "where=ue:7,missing=0,missing=-200,delimiter=:,header=1",
        "where = ue=7, missing=0,-200, delimiter=:, header=true",
        'where={"ue": 7},missing=[0, -200],delimiter=:',
    ],
)
def test_the_options_work_in_gym_make_and_a_sweep(tmp_path, options):
    rows = [f"{ue}:{snr}\n" for near in [*NEAR, 0, -200] for ue, snr in ((7, near), (9, 1))]
    (tmp_path / "log.txt").write_text("Drive 3\nue:SNR\n" + "".join(rows))
    (tmp_path / "codes.txt").write_text("mcs~SNR~BLER\n0~0~0.5\n9~5~0.4\n9~6~0.1\n")
    fading = f"trace:{tmp_path}/log.txt,{options}"
    bler = f"{tmp_path}/codes.txt,where=mcs:9,delimiter=~,header=0"
    (tmp_path / "sweep.toml").write_text(
        f"algorithms = ['tabular']\nfading = '{fading}'\nbler = '{bler}'\nrate = 1\nprice = 0.1\n"
        "env_id = 'HarqGym/Power-v0'\npowers = [0, 10]"
    )
    link = {"fading": fading, "bler": bler, "rate": 1, "price": 0.1, "powers": [0, 10]}
    task = gym.make("HarqGym/Power-v0", **link).unwrapped.task
    assert_same(task.fading, of_db(NEAR))
    assert task.impairments.bler.pairs() == [[5, 0.4], [6, 0.1]]
    assert load_sweep(tmp_path / "sweep.toml").cases[0].task == task


@pytest.mark.slow
def test_the_options_work_in_a_command(write, tmp_path, run, refusal):
    log = write(**two_links("rnti", TURNS))
    (tmp_path / "codes.csv").write_text("mcs,SNR,BLER\n0,0,0.5\n9,5,0.4\n9,6,0.1\n")
    task = ["rate=1", "price=0.1", "powers=[0,10]", f"bler={tmp_path}/codes.csv,where=mcs:9"]
    command = [
        *("train", "Power-v0", "--algo", "tabular", "--slots", 4096, "--out", tmp_path / "run"),
        *(word for setting in task for word in ("--set", setting)),
        *(word for name, value in BRIEF.items() for word in ("--learner", f"{name}={value}")),
    ]
    assert "'rnti' has 7, 9" in refusal(*command, "--fading", f"trace:{log}")
    assert run(*command, "--fading", f"trace:{log},where=rnti:9")[0] == 0
    trained = load(tmp_path / "run").task
    assert_same(trained.fading, of_db(FAR))
    assert trained.impairments.bler.pairs() == [[5, 0.4], [6, 0.1]]
