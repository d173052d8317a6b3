"""Every name of release 0.2.0 still imports from where it was."""

import importlib
import json
import pickle

import pytest
from helpers import DATA

import harq_gym
from harq_gym.phy.fading import Rayleigh

RELEASED = json.loads((DATA / "released_names.json").read_text())


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_module_has_its_names(path):
    module = importlib.import_module(path)
    assert [name for name in RELEASED[path].split() if not hasattr(module, name)] == []


def test_both_paths_hold_the_same_objects():
    from harq_gym.fading.laws import Rayleigh as ByOldPath

    assert ByOldPath is harq_gym.fading.Rayleigh is Rayleigh
    assert pickle.loads(b"charq_gym.task\nTask\n.") is harq_gym.task.Task is harq_gym.Task


def test_a_path_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("harq_gym.fading.nothing")
    assert not hasattr(harq_gym, "nothing")
