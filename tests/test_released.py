"""A program that was written against a release keeps working."""

import importlib
import json
import pickle
import pkgutil

import gymnasium as gym
import pytest
import released_surface
from released_surface import NAMES, arguments, job_keys, members

import harq_gym
from harq_gym.phy.fading import Rayleigh

RELEASED = json.loads(released_surface.FILE.read_text())


@pytest.mark.parametrize("path", NAMES)
def test_a_released_module_has_its_names(path):
    module = importlib.import_module(path)
    assert [name for name in NAMES[path].split() if not hasattr(module, name)] == []


def test_both_paths_hold_the_same_objects():
    from harq_gym.fading.laws import Rayleigh as ByOldPath

    assert ByOldPath is harq_gym.fading.Rayleigh is Rayleigh
    assert pickle.loads(b"charq_gym.task\nTask\n.") is harq_gym.task.Task is harq_gym.Task


def test_a_path_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("harq_gym.fading.nothing")
    assert not hasattr(harq_gym, "nothing")


def takes_every_call(then, now):
    """Whether a function with the `arguments` of now takes every call that those of then did."""
    then, now = then.split(), now.split()

    def positional(words):
        named = words[: words.index("*")] if "*" in words else words
        return [word.rstrip("=") for word in named if word != "**"]

    in_order = positional(now)[: len(positional(then))] == positional(then)
    kept = all(word in now or f"{word}=" in now for word in then if word != "*")
    required = [word for word in now if word[-1] not in "=*"]
    return in_order and kept and set(required) <= set(then)


@pytest.mark.parametrize(
    ("now", "takes"),
    [
        ("a b= * c=", True),
        ("a= b= d= c=", True),
        ("b= a * c=", False),
        ("a b * c=", False),
        ("a b= *", False),
        ("a b= * c= d", False),
    ],
)
def test_a_changed_signature_is_judged_by_the_calls_it_takes(now, takes):
    assert takes_every_call("a b= * c=", now) is takes


def test_released_functions_take_the_calls_that_they_took():
    broken = {
        path: (then, now)
        for path, then in RELEASED["signatures"].items()
        if not takes_every_call(then, now := arguments(pkgutil.resolve_name(path)))
    }
    assert broken == {}


def test_released_classes_have_their_members():
    missing = {
        f"{path}.{name}"
        for path, names in RELEASED["members"].items()
        for name in set(names.split()) - set(members(pkgutil.resolve_name(path)))
    }
    assert missing == set()


def test_released_ids_and_flags_remain():
    assert set(RELEASED["ids"].split()) <= set(gym.registry)
    flags = released_surface.flags()
    for command, released in RELEASED["flags"].items():
        assert set(released.split()) <= set(flags[command].split()), command


@pytest.mark.slow
@pytest.mark.parametrize("suite", RELEASED["job keys"])
def test_a_suites_jobs_keep_their_keys(suite):
    kept_as = {"downlink": "downlink-v1", "memory": "memory-v1"}.get(suite, suite)
    assert job_keys(kept_as, RELEASED["release"]) == RELEASED["job keys"][suite]
