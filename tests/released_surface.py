"""What a program can be written against, beside names: arguments, members, flags, ids and keys.

To record it, at the commit of a release: python tests/released_surface.py
"""

import importlib
import inspect
import json

import gymnasium as gym
import typer
from helpers import DATA

import harq_gym
from harq_gym._storage import digest
from harq_gym.benchmark._sweeps.jobs import jobs_of
from harq_gym.benchmark._sweeps.sweep import SUITES, load_sweep
from harq_gym.benchmark.cli import _app

FILE = DATA / "released_surface.json"
NAMES = json.loads((DATA / "released_names.json").read_text())
#: Their members are how the package's own levels talk to each other, and may change.
INTERFACES = {"Family", "Batch", "Single", "BaseTask", "Simulator"}


def arguments(function):
    """Like "a b= * c= **": the names in order, "=" on optional ones, and keywords after "*"."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            words.append("**")
        elif parameter.kind is parameter.VAR_POSITIONAL:
            words.append("*")
        else:
            if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
                words.append("*")
            words.append(parameter.name + ("" if parameter.default is parameter.empty else "="))
    return " ".join(words)


def members(kind):
    """The public attributes that this package gave a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("harq_gym")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def released_objects():
    """Each released function and class, under the first path that it has."""
    found = {}
    for path, names in NAMES.items():
        for name in names.split():
            value = getattr(importlib.import_module(path), name)
            is_code = inspect.isfunction(value) or inspect.isclass(value)
            if is_code and "._" not in path and name not in INTERFACES:
                found.setdefault(value, f"{path}:{name}")
    return {path: value for value, path in found.items()}


def signatures():
    found = {}
    for path, value in released_objects().items():
        if inspect.isfunction(value):
            found[path] = arguments(value)
            continue
        for name in ("__init__", *members(value)):
            if inspect.isfunction(method := getattr(value, name, None)):
                found[f"{path}.{name}"] = arguments(method)
    return {path: words for path, words in found.items() if words != "self * **"}


def flags():
    commands = typer.main.get_command(_app).commands
    return {
        name: " ".join(
            flag
            for parameter in command.params
            for flag in (*parameter.opts, *parameter.secondary_opts)
            if flag.startswith("-")
        )
        for name, command in commands.items()
    }


def job_keys(suite, release):
    """One digest of the keys under which a suite's jobs are stored."""
    jobs = jobs_of(load_sweep(suite))
    return digest([job.key_under(release, job.algorithm.settings) for job in jobs])


def record():

    classes = {path: kind for path, kind in released_objects().items() if inspect.isclass(kind)}
    surface = {
        "release": harq_gym.__version__,
        "ids": " ".join(name for name in gym.registry if name.startswith("HarqGym/")),
        "flags": flags(),
        "job keys": {suite: job_keys(suite, harq_gym.__version__) for suite in SUITES},
        "members": {path: " ".join(members(kind)) for path, kind in classes.items()},
        "signatures": signatures(),
    }
    FILE.write_text(json.dumps(surface, indent=1) + "\n")


if __name__ == "__main__":
    record()
