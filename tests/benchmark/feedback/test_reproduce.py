"""The paper's figures and their tables."""

import csv

import numpy as np
import pytest

from harq_gym.benchmark.feedback.reproduce import reproduce

FIGURES = [
    "capacity-ratios",
    "harq-ratios",
    "feedback-alo",
    "feedback-rtd",
    "feedback-inr",
    "inr-bounds",
]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    return {path.name: path for path in reproduce(tmp_path_factory.mktemp("a") / "b", snrs_db=[5])}


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def columns(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.slow
def test_each_figure_comes_as_two_pictures_and_a_table(written):
    assert len(written) == 3 * len(FIGURES)
    for name in FIGURES:
        assert written[f"{name}.png"].read_bytes().startswith(b"\x89PNG")
        assert written[f"{name}.pdf"].read_bytes().startswith(b"%PDF")
        assert {row["format_version"] for row in read(written[f"{name}.csv"])} == {"1"}


@pytest.mark.slow
def test_ratios_are_to_water_filling(written):
    rows = read(written["capacity-ratios.csv"]) + read(written["harq-ratios.csv"])
    for row in rows:
        assert float(row["ratio"]) == pytest.approx(float(row["throughput_bits"]) / 1.84511, 1e-5)
    (new,) = (row for row in rows if (row["scheme"], row["combining"]) == ("threshold", "inr"))
    assert float(new["throughput_bits"]) == pytest.approx(1.23429, rel=1e-3)


@pytest.mark.parametrize(
    ("combining", "bits"),
    [
        ("alo", lambda first, second: np.log2(1 + second)),
        ("rtd", lambda first, second: np.log2(1 + first + second)),
        ("inr", lambda first, second: np.log2(1 + first) + np.log2(1 + second)),
    ],
)
def test_the_edges_of_the_feedback_regions_just_decode(written, combining, bits):
    table = columns(written[f"feedback-{combining}.csv"])
    table = table[table["gain_1"] < table["tau_1"]]
    theta = 2 ** table["rate_bits"] - 1
    first = theta * table["gain_1"] / table["tau_1"]
    for edge, threshold in [("outage_below", "tau_2"), ("level_1_from", "s_2_1")]:
        second = theta * table[edge] / table[threshold]
        assert bits(first, second) == pytest.approx(table["rate_bits"])


def test_the_failure_regions_are_nested(written):
    table = columns(written["inr-bounds.csv"])
    edges = [table[name] for name in ("inr_inner", "inr", "inr_outer", "rtd", "alo")]
    assert np.all(np.diff(edges, axis=0) >= -1e-11)


def test_bad_arguments_are_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cannot write to the folder"):
        reproduce(tmp_path / "file")
    with pytest.raises(ValueError, match="snrs_db"):
        reproduce(tmp_path, snrs_db=[])
