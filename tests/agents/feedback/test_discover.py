"""`discover`."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from harq_gym import agents
from harq_gym.agents import discover
from harq_gym.baselines import solve
from harq_gym.benchmark import evaluate
from harq_gym.phy.fading import Jakes, Process, Rayleigh, Trace

pytestmark = pytest.mark.slow


class Opaque(Process):
    """Gives gains and nothing else. It can press Ctrl-C when it is started for the nth time."""

    def __init__(self, source, interrupt_at=None):
        self._source, self._interrupt_at, self.starts = source, interrupt_at, 0

    def start(self, rng, links):
        self.starts += 1
        if self.starts == self._interrupt_at:
            raise KeyboardInterrupt
        return self._source.start(rng, links)

    @property
    def marginal(self):
        raise AssertionError("the fading law was read")


def test_it_beats_the_paper_without_the_fading_law():
    found = discover(effort=0.03, fading=Opaque(Rayleigh()))
    played = evaluate(found, env_kwargs={"fading": "rayleigh"}, slots=500_000)
    # Seeds give 1.037 to 1.042 times the paper's. With no generations, 1.021 to 1.022.
    assert played.feasible_throughput > 1.03 * solve("threshold").throughput
    assert found.protocol.fixed_rate
    assert not found.record["interrupted"]


def test_it_calls_no_solver():
    # defaults.py checks the keywords, and derives nothing for a given protocol.
    allowed = {"defaults.py", "fitting", "protocols", "search"}

    def refuse_solvers(frame, event, argument):
        parts = Path(frame.f_code.co_filename).parts if event == "call" else ()
        if "baselines" in parts[-4:] and not allowed & set(parts[-2:]):
            raise AssertionError(f"{parts[-1]} was called")

    def watched(work):
        sys.setprofile(refuse_solvers)
        try:
            return work()
        finally:
            sys.setprofile(None)

    assert watched(lambda: discover(effort=0.001, max_attempts=1)).record["throughput"] > 1
    with pytest.raises(AssertionError, match="was called"):
        watched(lambda: solve("classical"))


def test_ctrl_c_keeps_the_best_so_far(tmp_path):
    fading = Opaque(Rayleigh(), interrupt_at=12)
    found = discover(effort=0.03, fading=fading)
    assert found.record["interrupted"]
    assert fading.starts < 40
    assert found.record["throughput"] > solve("classical").throughput
    loaded = agents.load(found.save(tmp_path))
    assert (str(loaded), loaded.record) == (str(found), found.record)


def test_validation_decides_between_the_forms():
    slow = Trace(np.exp(1.5 * np.sin(np.arange(2000) / 40)))
    with pytest.warns(UserWarning, match=r"fading has 2,000 samples.* about 2\d independent fades"):
        own, judged = (
            discover(effort=0.002, fading=slow, validation=validation)
            for validation in (None, "rayleigh")
        )
    assert own.protocol.states > 4
    on_iid = [
        evaluate(found, env_kwargs={"fading": "rayleigh"}, slots=50_000).feasible_throughput
        for found in (own, judged)
    ]
    assert on_iid[1] > 1.05 * on_iid[0]


def test_a_seed_repeats_and_progress_shows(capsys):
    quiet, shown = (
        discover(3, True, effort=0.001, progress=progress, max_attempts=1)
        for progress in (False, True)
    )
    assert str(quiet) == str(shown)
    output, errors = capsys.readouterr()
    assert (output, errors.count("Discovering")) == ("", 1)


def test_only_the_trace_that_is_short_is_warned_of():
    gains = Jakes(0.1).start(np.random.default_rng(0), 1).draw(4000)[:, 0]
    with pytest.warns(UserWarning, match="in validation has 20 samples") as caught:
        discover(effort=0.001, max_attempts=1, fading=Trace(gains), validation=Trace(gains[:20]))
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_a_peak_below_the_budget_does_not_spoil_it():
    played = evaluate(discover(effort=0.005, peak_power=5), slots=500_000)
    # Seeds give 1.353 to 1.384. A search in the wrong direction gives 1.11.
    assert played.feasible_throughput > 0.97 * 1.354


@pytest.fixture(scope="module")
def tracker():
    return discover(0, True, effort=0.01, max_attempts=1, fading="jakes:0.03")


def test_a_tracker_beats_every_ladder_on_slow_fading(tracker):
    assert tracker.record["family"] == "tracker"
    # Seeds give 2.69 to 2.73. A ladder reaches 2.57.
    assert evaluate(tracker, slots=500_000).feasible_throughput > 2.62


def test_a_tracker_prints_draws_and_reopens_as_its_rule(tracker, tmp_path):
    file = tracker.save(tmp_path / "tracker.json")
    loaded = agents.load(file)
    assert json.loads(file.read_text())["format_version"] == 2
    assert loaded.protocol == tracker.protocol
    assert loaded.protocol.states > 1000
    assert str(loaded) == str(tracker) == str(tracker.protocol)
    assert len(str(loaded).splitlines()) < 25
    assert f"step       = {tracker.record['parameters']['step']:.3g}" in str(loaded)
    _, power, rate = loaded.protocol.draw().axes
    assert power.lines[0].get_ydata()[0] == 0 < power.lines[0].get_ydata()[-1]
    assert rate.lines[1].get_ydata()[-1] == pytest.approx(loaded.protocol.top_rate, rel=0.1)
