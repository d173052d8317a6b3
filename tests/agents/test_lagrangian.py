"""``train(..., "ppo-lagrangian")``. The tests of the simple rivals hold what it learns."""

import json
import signal

import numpy as np
import pytest
from helpers import CONTINUOUS, DATA, POWER

from harq_gym.agents import default_settings, export, load, resume, train
from harq_gym.agents._deep import weights_of
from harq_gym.agents._monitor import Monitor
from harq_gym.agents.lagrangian import learn_lagrangian
from harq_gym.benchmark import evaluate

ALGO = "ppo-lagrangian"
SAMPLE = DATA / "v4" / ALGO
BRIEF = {"curve_points": 3, "curve_slots": 40}
pytestmark = pytest.mark.usefixtures("empty_folder")


def short_run(env_id=POWER, link=None, settings=None, **options):
    settings = BRIEF | (settings or {"slots": 1100})
    return train(env_id, ALGO, 5, link, settings=settings, progress=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "link"),
    [(POWER, {"max_outage": 0.2}), (CONTINUOUS, {}), ("HarqGym/Deadline-v0", {})],
)
def test_a_saved_run_is_the_policy_that_a_sweep_learns(tmp_path, env_id, link):
    short_run(env_id, link, out="run")
    agent = load("run")
    defaults = default_settings(ALGO)
    swept = learn_lagrangian(agent.task, 5, 1100, defaults["gamma"], defaults["learning_rate"])

    for name, values in weights_of(swept.model).items():
        np.testing.assert_array_equal(agent.weights[name], values)
    assert agent.controller == swept.controller
    assert evaluate(agent, slots=2000, warmup=0) == evaluate(swept, slots=2000, warmup=0)
    assert (agent.aids, agent.calibration_slots) == ((), 0)
    assert json.loads((tmp_path / "run" / "run.json").read_text())["format_version"] == 4


@pytest.mark.slow
def test_it_keeps_within_total_slots():
    assert 750 < short_run(settings={"total_slots": 1000}).slots <= 1000


@pytest.mark.slow
def test_an_interrupted_run_goes_on_to_its_planned_end(monkeypatch):
    meter = Monitor.meter

    def interrupted(monitor, *amounts):
        if monitor.played == 512:
            signal.raise_signal(signal.SIGINT)
        return meter(monitor, *amounts)

    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "meter", interrupted)
        with pytest.raises(KeyboardInterrupt):
            short_run(out="run")
    stopped = load("run")
    finished = resume(stopped, progress=False, out="run")
    assert stopped.interrupted_at == 516
    assert (finished.interrupted_at, finished.slots) == (None, 516 + 2 * 256)


@pytest.mark.slow
def test_the_sample_resumes_from_its_weights_and_its_price():
    agent = load(SAMPLE)
    agent.settings |= {"learning_rate": 0.0, "price_step": 0.0}
    more = resume(agent, 600, progress=False)
    assert (more.slots, more.price) == (agent.slots + 512, agent.price)
    np.testing.assert_equal(more.weights, agent.weights)


@pytest.mark.slow
def test_it_is_refused_another_number_of_users():
    agent = short_run("HarqGym/Scheduler-v0", settings={"slots": 100})
    with pytest.raises(ValueError, match="does not fit this task"):
        evaluate(agent, env_kwargs={"users": 3}, slots=200)


def test_it_has_no_table_to_export():
    with pytest.raises(ValueError, match="ppo-lagrangian run has no table"):
        export(load(SAMPLE), "table.json")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"slots": 99}, "slots must be an integer of at least 100"),
        ({"slots": 2000, "total_slots": 1000}, "slots must be an integer from 100 to 1,000"),
        ({"calibration_slots": 1000}, "unknown ppo-lagrangian setting 'calibration_slots'"),
    ],
)
def test_a_wrong_setting_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        short_run(settings=settings)
