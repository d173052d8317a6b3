"""Released import paths, forwarded to where their modules are now.

Programs import these paths, and pickles and saved Stable-Baselines3 models name them.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

#: For each (old package, new package), the modules that went from one to the other.
_MOVES = {
    ("", ".phy"): "combining codes fading _readers",
    ("", ".core"): "budget score stored_task",
    ("._simulator", ".core"): "backends",
    ("", ".envs.feedback"): (
        "actions codebook diagram impairments keywords observation population protocol "
        "protocol_file receiver scenarios vector _simulator"
    ),
    (".baselines", ".baselines.feedback"): (
        "bounds ceiling defaults ergodic optimum outage retuning rules schemes solution "
        "standard _design _markov _solvers _theory"
    ),
    (".agents", ".agents.feedback"): "codebook_choice discovery _features _heads",
    (".benchmark", ".benchmark.feedback"): "reproduce",
}
_HOMES = {
    f"harq_gym{old}.{name}": f"harq_gym{new}.{name}"
    for (old, new), names in _MOVES.items()
    for name in names.split()
}
#: The modules that were renamed or merged into another, and the module that now does their job.
_SUCCESSORS = {
    ".baselines.feedback._design.power_levels": ".baselines.feedback.defaults",
    ".baselines.feedback._design.starts": ".baselines.feedback._design.search",
    ".baselines.feedback._markov.gain_chain": ".baselines.feedback._markov.discretisation",
    ".baselines.feedback._solvers.slot_mix": ".baselines.feedback._solvers.best_receiver",
    ".baselines.feedback.fitting.strata": ".baselines.feedback.fitting.trials",
    ".envs.feedback._simulator.display": ".envs.feedback._simulator.observing",
}
_HOMES |= {f"harq_gym{old}": f"harq_gym{new}" for old, new in _SUCCESSORS.items()}
#: The modules that were split, and the modules that now hold their names.
_PARTS = {
    ".core.family": (".families.family", ".benchmark.judging", ".baselines.solving"),
    ".policy": (".core.policy", ".envs.feedback.table_policy"),
    ".task": (".envs.feedback.task", ".core.lookup"),
    ".env": (".envs.feedback.env", ".core.env"),
    ".rollout": (".core.rollout", ".envs.feedback.task"),
    ".rendering": (".envs.feedback.rendering", ".core.env"),
}
_SPLITS = {f"harq_gym{old}": parts for old, parts in _PARTS.items()}


def _home(path: str) -> str | None:
    """Where the module at a released `path` is now, or None if it has not moved."""
    if path in _HOMES or "." not in path:
        return _HOMES.get(path)
    package, _, name = path.rpartition(".")
    home = _home(package)
    return home and f"{home}.{name}"


class _Forwarder(MetaPathFinder, Loader):
    """Gives the module itself under its old path, so that both paths hold the same classes."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in _SPLITS or _home(fullname) else None

    def exec_module(self, module: ModuleType) -> None:
        if home := _home(module.__name__):
            sys.modules[module.__name__] = import_module(home)
        for part in reversed(_SPLITS.get(module.__name__, ())):
            names = vars(import_module(part, "harq_gym")).items()
            vars(module).update((name, value) for name, value in names if name[:2] != "__")


def forward() -> None:
    """Make the released paths importable."""
    sys.meta_path.insert(0, _Forwarder())


def submodule(package: str, name: str) -> ModuleType:
    """A package's ``__getattr__``, for programs that reach a moved module as an attribute."""
    if f"{package}.{name}" not in _HOMES | _SPLITS:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")
