"""A user's subclass of `Rule`: its defaults, its tuning, its mistakes and its file."""

import json
import math
import runpy
import subprocess
import sys

import numpy as np
import pytest
from helpers import DATA, ROOT

from harq_gym import agents
from harq_gym.baselines import Parameter, Rule, make_task, tune
from harq_gym.baselines.downlink import storage
from harq_gym.baselines.downlink.rule import DEFINED
from harq_gym.baselines.downlink.rules import RULES, CqiPredictor, Olla, rule_named
from harq_gym.benchmark import evaluate

QUICK = {"effort": 0.002}
SHORT = {"slots": 1000, "warmup": 0}
WEIGHT = Parameter("weight", "", 1.0, 0.0, 4.0)
SOURCE = """
from harq_gym.baselines import Parameter, Rule

class Mine(Rule):
    @classmethod
    def tunable(cls, task):
        return [Parameter("weight", "", 1.0, 0.0, 4.0)]

    def priority(self, seen, memory):
        return seen.snr * seen.queue ** self.parameters["weight"]
"""


def rule_with(*parameters, base=Rule, **members):
    """A class named Mine. Its `tunable` lists only `parameters`."""
    tunable = classmethod(lambda cls, task: list(parameters))
    return type("Mine", (base,), {"__module__": __name__, "tunable": tunable, **members})


def by_queue(self, seen, memory):
    return seen.queue


def names_of(kind, env_id=None, **keywords):
    task = make_task(env_id or kind.home, **keywords)
    return [each.name for each in kind.all_parameters(task)]


def defined_in(module, source=SOURCE):
    names = {"__name__": module}
    exec(source, names)
    return names["Mine"]


@pytest.fixture(autouse=True)
def _no_class_is_left_behind(empty_folder):
    before = list(DEFINED)
    DEFINED[:] = RULES.values()
    yield
    DEFINED[:] = before
    sys.modules.pop("my_rules", None)


# Defaults


@pytest.mark.parametrize(
    ("decision", "home", "elsewhere"),
    [
        ("priority", "Scheduler", ["weight", "margin_db", "power"]),
        ("mcs", "LinkAdaptation", ["weight", "power"]),
        ("power", "Deadline", ["weight", "mcs"]),
    ],
)
def test_a_decision_gives_the_home_and_the_others_bring_parameters(decision, home, elsewhere):
    kind = rule_with(WEIGHT, **{decision: lambda self, seen, _: 0})
    assert (kind.name, kind.home) == ("Mine", f"HarqGym/{home}-v0")
    assert names_of(kind, "Scheduler-v0", powers=[10, 40]) == elsewhere


def test_a_rule_without_parameters_has_none_that_it_would_not_read():
    class Top(Rule):
        def mcs(self, seen, memory):
            return 28

    assert tune(Top).parameters == {}


def test_a_subclass_of_a_built_in_rule_keeps_its_parameters_and_not_its_name():
    kind = rule_with(WEIGHT, base=CqiPredictor, priority=by_queue)
    assert (kind.name, kind.home) == ("Mine", "HarqGym/Scheduler-v0")
    assert names_of(kind) == ["weight", "margin_db", "level", "trend", "curvature"]


def test_a_scheduler_may_ask_for_one_mcs():
    kind = rule_with(Parameter("mcs", "", 5, 0, 28, integer=True), priority=by_queue)
    assert names_of(kind) == ["mcs"]
    assert tune(kind, mcs=7).mcs(None, {}) == 7


@pytest.mark.slow
def test_a_scheduler_is_tuned_and_scored_exactly_as_the_built_in_one_that_it_copies():
    class Oldest(Rule):
        coverage_reports = 4

        def priority(self, seen, memory):
            return np.maximum(seen.age, seen.block_age)

    mine = tune(Oldest, seed=3, **QUICK)
    theirs = tune("earliest-deadline", seed=3, **QUICK)
    assert (mine.parameters, mine.record) == (theirs.parameters, theirs.record)
    assert evaluate(mine, **SHORT) == evaluate(theirs, **SHORT)
    assert repr(mine).endswith("at 15 dB, tuned with effort 0.002>")


@pytest.mark.slow
def test_the_search_finds_a_rules_own_parameter():
    def backed_off(self, seen, memory):
        return self.supported(seen, seen.snr / 10 ** (self.parameters["backoff"] / 10))

    kind = rule_with(Parameter("backoff", "dB", 12, -5, 15), mcs=backed_off)
    ideal = {"cqi": "exact", "code": "ideal", "max_attempts": 1, "fading": "rayleigh"}
    # Seeds reach 1.0 to 3.1 dB. With no search it would stay at 12.
    assert abs(tune(kind, effort=0.3, **ideal).parameters["backoff"]) < 7


@pytest.mark.slow
def test_a_power_rules_own_power_is_not_rounded_to_the_tasks():
    kind = rule_with(
        Parameter("power", "", 0.2, 0.1, 0.3),
        power=lambda self, seen, mcs: 20 * self.parameters["power"],
    )
    assert tune(kind, **QUICK).parameters["power"] <= 0.3


def test_users_still_take_turns_for_a_rule_with_a_memory_of_its_own():
    kind = rule_with(mcs=lambda *_: 3, first_memory=lambda self: {"count": 0})
    scores = evaluate(tune(kind, users=2, fading="nakagami:500"), **SHORT)
    assert min(scores.user_throughput) > 0.8 * max(scores.user_throughput)


# Mistakes


@pytest.mark.parametrize(
    ("decision", "decide", "cause"),
    [
        ("mcs", lambda seen: 29, "Mine.mcs must return whole numbers from 0 to 28, .* got 29"),
        ("mcs", lambda seen: -1, "whole numbers from 0 to 28, .* got -1"),
        ("mcs", lambda seen: 2.5, "whole numbers .* got 2.5"),
        ("mcs", lambda seen: np.nan, "whole numbers .* got nan"),
        ("mcs", lambda seen: seen.cqi[:, 0], r"Mine.mcs must return the shape \(links, users\)"),
        ("mcs", lambda seen: None, "Mine.mcs must return real numbers; got None"),
        ("priority", lambda seen: seen.cqi_history, r"shape \(links, users\), here \(\d+, 4\)"),
        ("priority", lambda seen: seen.snr * np.nan, "Mine.priority returned NaN"),
        ("power", lambda seen: np.nan, "Mine.power returned NaN"),
    ],
)
def test_a_bad_decision_is_refused_with_the_cause(decision, decide, cause):
    kind = rule_with(WEIGHT, **{decision: lambda self, seen, _: decide(seen)})
    with pytest.raises(ValueError, match=cause):
        tune(kind, **QUICK)


def test_an_snr_of_nan_supports_no_rate():
    kind = rule_with(WEIGHT, mcs=lambda self, seen, _: self.supported(seen, seen.snr * np.nan))
    with pytest.raises(ValueError, match="an SNR of NaN"):
        tune(kind, **QUICK)


def test_only_a_user_with_something_to_send_needs_a_decision():
    def scores(mcs, priority):
        kind = rule_with(
            mcs=lambda self, seen, _: np.where(seen.ready, 9, mcs),
            priority=lambda self, seen, _: np.where(seen.ready, *priority),
        )
        return evaluate(tune(kind, load=0.2), **SHORT)

    assert scores(np.nan, (-np.inf, np.nan)) == scores(0, (1, 0))


def test_a_rule_that_takes_a_parameter_for_one_number_is_told_of_the_search():
    kind = rule_with(WEIGHT, priority=lambda self, *_: math.exp(self.parameters["weight"]))
    with pytest.raises(TypeError, match=r"array of shape \(links, 1\)"):
        tune(kind, **QUICK)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ([Parameter("x", "", 1, 2, 0)], "Mine's parameter 'x': its range is empty"),
        ([Parameter("x", "", 1, 0, np.inf)], "high must be a finite number"),
        ([Parameter("x", "", 5, 0, 2)], "start must be .* at most 2; got 5"),
        ([Parameter("x", "", np.ones(4), 0, 2)], "start must be one number"),
        ([Parameter("x", "", 1, 0, 2, log=True)], "low must be above 0"),
        ([Parameter("x", "", 1, 0.5, 2, integer=True)], "low and high must be whole"),
        ([Parameter("x", "", 1, 0, 2, step=0)], "step must be"),
        ([Parameter("load", "", 1, 0, 2)], "'load': that is a keyword of tune or of gym.make"),
        ([Parameter("seed", "", 1, 0, 2)], "'seed': that is a keyword"),
        ([Parameter("rate", "", 1, 0, 2)], "'rate': that is a keyword"),
        ([Parameter("power", "exponent", 1, 0, 2)], "'power' is the power of every block"),
        ([Parameter("my weight", "", 1, 0, 2)], "as a keyword argument"),
        ([WEIGHT, WEIGHT], "declared twice"),
        (["weight"], "Mine.tunable must return a list of Parameter"),
    ],
)
def test_a_bad_parameter_is_refused_with_the_cause(parameters, cause):
    with pytest.raises(ValueError, match=cause):
        tune(rule_with(*parameters, priority=by_queue))


@pytest.mark.parametrize(
    ("scheme", "keywords", "cause"),
    [
        (lambda: tune("inner-loop", margin_db=0), {}, "the class InnerLoop, and not an instance"),
        (lambda: dict, {}, "a subclass of harq_gym.baselines.Rule"),
        (lambda: Rule, {}, "a subclass of harq_gym.baselines.Rule"),
        (lambda: rule_with(name="olla"), {}, "the name of the built-in rule 'olla'"),
        (lambda: rule_with(name=None), {}, "Mine.name must be"),
        (lambda: rule_with(tunable=lambda self, task: []), {}, "must be a @classmethod"),
        (lambda: rule_with(), {"env_id": "Feedback-v0"}, "cannot play HarqGym/Feedback-v0"),
        (lambda: rule_with(WEIGHT), {"wieght": 1}, "Did you mean 'weight'"),
        (lambda: "no_such_rules:Mine", {}, "cannot import no_such_rules"),
        (lambda: "json:Mine", {}, "the module json has no Mine"),
        (lambda: "json:loads", {}, "a subclass of"),
        (lambda: "rules/mine.py:Mine", {}, "must be written module:Class"),
    ],
)
def test_a_bad_scheme_is_refused_with_the_cause(scheme, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        tune(scheme(), **keywords)


# Names and files


def test_a_rule_is_named_by_its_module_in_the_working_folder(tmp_path):
    (tmp_path / "my_rules.py").write_text(SOURCE)
    path = list(sys.path)
    rule = tune("my_rules:Mine", weight=2, margin_db=1)
    assert type(rule) is rule_named("my_rules:Mine") is sys.modules["my_rules"].Mine
    assert sys.path == path


@pytest.mark.parametrize("members", [{}, {"name": "olla"}])
def test_a_subclass_never_loads_as_the_built_in_rule(members):
    built_in = tune("olla", target_bler=0.1, step_db=1)
    kind = rule_with(base=Olla, **members)
    file = kind(built_in.task, built_in.parameters).save("mine.json")
    assert type(agents.load(file)) is kind
    DEFINED.remove(kind)
    with pytest.raises(ValueError, match=f"First import {__name__}, which defines Mine"):
        agents.load(file)


def test_only_an_own_rules_file_has_the_newer_version():
    built_in = tune("inner-loop", margin_db=1).save("built-in.json")
    own = tune(defined_in("my_rules"), weight=2, margin_db=1).save("own.json")
    assert [json.loads(file.read_text())["format_version"] for file in (built_in, own)] == [1, 2]


def test_loading_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "my_rules.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    file = tune(defined_in("my_rules"), weight=2, margin_db=1).save("mine.json")
    DEFINED.pop()
    defined_in("other_rules")
    with pytest.raises(ValueError, match="First import my_rules"):
        storage.load_rule(file)
    assert "my_rules" not in sys.modules


@pytest.mark.parametrize(
    ("saved_in", "loaded_in"),
    [("__main__", "__main__"), ("__main__", "my_rules"), ("my_rules", "__main__")],
)
def test_a_class_may_move_between_a_notebook_and_a_module(saved_in, loaded_in):
    rule = tune(defined_in(saved_in), weight=2, margin_db=1)
    file = rule.save("mine.json")
    DEFINED.pop()
    defined_in(loaded_in)
    latest = defined_in(loaded_in)
    opened = agents.load(file)
    assert type(opened) is latest
    assert (opened.parameters, opened.task) == (rule.parameters, rule.task)


def test_a_file_says_when_its_class_has_changed_or_is_one_of_two():
    file = tune(defined_in("__main__"), weight=2, margin_db=1).save("mine.json")
    DEFINED.pop()
    defined_in("first", SOURCE.replace("weight", "exponent"))
    with pytest.raises(ValueError, match=r"does not fit the class Mine as it is now: .*'weight'"):
        agents.load(file)
    defined_in("second")
    with pytest.raises(ValueError, match="first and second each have a Mine"):
        agents.load(file)


@pytest.mark.slow
def test_a_scripts_rule_says_which_script_to_import(tmp_path):
    saving = "from harq_gym.baselines import tune\ntune(Mine, weight=2, margin_db=1).save('mine')"
    (tmp_path / "study.py").write_text(SOURCE + saving)
    subprocess.run([sys.executable, "study.py"], check=True)
    with pytest.raises(ValueError, match=r"define Mine, which came from the script study\.py"):
        agents.load("mine")
    kind = defined_in("study")
    defined_in("other_rules")
    assert type(agents.load("mine")) is kind


def test_an_own_rule_of_format_2_opens():
    runpy.run_path(str(ROOT / "examples" / "own_rule.py"), run_name="own_rule")
    rule = agents.load(DATA / "v3" / "own-rule.json")
    assert str(rule) == "Backlog(exponent=1.5, margin_db=0.5)"
