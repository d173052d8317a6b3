"""What every stored file says of the software that made it."""

from importlib import metadata

import harq_gym
from harq_gym import _storage


def test_the_release_is_the_codes_own_even_if_its_install_is_stale(monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda name: "0.0.1")
    found = _storage.versions()
    assert (found["harq-gym"], found["numpy"]) == (harq_gym.__version__, "0.0.1")
