"""Carry a user's ``module:callable`` to workers, and give it the same conditions in each.

A worker may not share the user's disk. So the source travels with the job and is hashed into the
job's key, and the code that ran is always the code that the key names. Installed
packages are only named.

Pickling by value (cloudpickle) would not do: it misses modules that are imported inside a
function, fails on globals such as locks and open files, and gives no stable digest.
"""

from __future__ import annotations

import ast
import importlib
import importlib.abc
import importlib.util
import multiprocessing
import site
import sys
import sysconfig
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from importlib import metadata
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from harq_gym._storage import digest
from harq_gym.benchmark._global_state import seed_globally

#: For each module's name, its path and its source.
_Sources = dict[str, tuple[str, bytes]]
#: For each folder that may hold the user's modules, the names of the libraries installed in it.
_Roots = dict[Path, set[str]]


@dataclass(frozen=True)
class UserCode:
    """A user's object, with the local modules that it needs."""

    module: str
    attribute: str
    sources: _Sources

    @classmethod
    def pack(cls, reference: str, folders: Sequence[Path]) -> UserCode:
        """Gather ``module:attribute`` from `folders`, or else from the import path."""
        module, _, attribute = reference.partition(":")
        if not all(word.isidentifier() for word in f"{module}.{attribute}".split(".")):
            raise ValueError(f"algorithm {reference!r} must be written module:callable")
        sources: _Sources = {}
        _gather(module, _roots(folders), sources)
        return cls(module, attribute, sources)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the object, freshly imported, and leave the process's modules as they were.

        A module that an enclosing block has imported is fresh already.
        """
        importer = _Importer(self.sources)
        hidden = {name: sys.modules[name] for name in self.sources if name in sys.modules}
        for name, loaded in hidden.items():
            if not isinstance(getattr(loaded, "__loader__", None), _Importer):
                del sys.modules[name]
        sys.meta_path.insert(0, importer)
        try:
            with _on_import_path(self.sources):
                with warnings.catch_warnings():  # It may register its environment once more.
                    warnings.filterwarnings("ignore", ".*Overriding environment")
                    module = importlib.import_module(self.module)
                yield reduce(getattr, self.attribute.split("."), module)
        finally:
            sys.meta_path.remove(importer)
            for name in self.sources:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)

    def fingerprint(self) -> str:
        """A digest that changes with the code. An installed module must be imported first."""
        if self.sources:
            return digest({name: digest(source) for name, (_, source) in self.sources.items()})
        path = getattr(sys.modules[self.module], "__file__", None)
        version = getattr(sys.modules[self.module.partition(".")[0]], "__version__", "")
        return digest([str(version), path and digest(Path(path).read_bytes())])


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    def __init__(self, sources: _Sources) -> None:
        self._sources = sources

    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return (
            importlib.util.spec_from_loader(fullname, self) if fullname in self._sources else None
        )

    def get_filename(self, fullname: str) -> str:
        return self._sources[fullname][0]

    def get_data(self, path: str) -> bytes:
        carried = dict(self._sources.values())
        return carried[path] if path in carried else Path(path).read_bytes()


@contextmanager
def _on_import_path(sources: _Sources) -> Iterator[None]:
    """Let the processes that a job starts import its modules, which they do from files.

    Those are the user's own files if this machine has them unchanged, and otherwise copies.
    """
    with tempfile.TemporaryDirectory(prefix="harq-gym-") as copies:
        roots, intact = [], True
        for name, (where, source) in sources.items():
            path = Path(where)
            root = path.parents[name.count(".") + (path.name == "__init__.py")]
            copy = copies / path.relative_to(root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(source)
            roots.append(str(root))
            intact &= _content(path) == source
        added = list(dict.fromkeys(roots)) if intact else [copies]
        sys.path[:0] = added
        try:
            yield
        finally:
            for entry in added:
                with suppress(ValueError):  # The user's code may have changed the path.
                    sys.path.remove(entry)


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _roots(folders: Sequence[Path]) -> _Roots:
    """`folders`, and then the import path without Python's own folders and ``site-packages``."""
    standard = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib")]
    sites = [Path(name).resolve() for name in (*site.getsitepackages(), site.getusersitepackages())]
    roots: _Roots = {folder.resolve(): set() for folder in folders}
    for root in (Path(entry).resolve() for entry in sys.path):
        is_site = root in sites or {"site-packages", "dist-packages"} & set(root.parts)
        if not is_site and not any(map(root.is_relative_to, standard)):
            # `pip install --target` puts libraries anywhere, with a record of their files.
            records = (metadata.Distribution.at(path) for path in root.glob("*.dist-info"))
            roots[root] = {
                file.parts[0].removesuffix(".py") for found in records for file in found.files or ()
            }
    return roots


def _gather(name: str, roots: _Roots, sources: _Sources) -> None:
    """Add the module `name` if it is local, with its packages and whatever they import."""
    parts = name.split(".")
    if name in sources or parts[0] in ("harq_gym", *sys.builtin_module_names):
        return
    stems = [root.joinpath(*parts) for root in roots if name and parts[0] not in roots[root]]
    files = [path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py"))]
    path = next((path for path in files if path.is_file()), None)
    if path is None:
        return
    sources[name] = (str(path), path.read_bytes())
    is_package = path.name == "__init__.py"
    for depth in range(1, len(parts)):
        parent = ".".join(parts[:-depth])
        _gather(parent, roots, sources)
        # A folder with no __init__.py is a package too.
        sources.setdefault(parent, (str(path.parents[depth - 1 + is_package] / "__init__.py"), b""))
    for imported in _imports(*sources[name], package=parts if is_package else parts[:-1]):
        _gather(imported, roots, sources)


def _imports(path: str, source: bytes, package: list[str]) -> Iterator[str]:
    for node in ast.walk(ast.parse(source, path)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            base = [*base, node.module] if node.module else base
            yield ".".join(base)
            yield from (".".join([*base, alias.name]) for alias in node.names)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators now, and torch's as soon as the block imports it."""
    seed_globally(seed)
    finder = _TorchSeeder(seed)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


@contextmanager
def subprocesses_allowed() -> Iterator[None]:
    """Dask's workers are daemons, which Python does not let start a `SubprocVecEnv`."""
    process = multiprocessing.current_process()
    was, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = was


class _TorchSeeder(importlib.abc.MetaPathFinder):
    """Importing torch only to seed it would cost seconds in every worker."""

    def __init__(self, seed: int) -> None:
        self._seed, self._searching = seed, False

    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname != "torch" or self._searching:
            return None
        self._searching = True  # The search below asks every finder, and so this one again.
        try:
            spec = importlib.util.find_spec(fullname)
        finally:
            self._searching = False
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_seed(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == fullname:
                    module.manual_seed(self._seed)

            spec.loader.exec_module = execute_and_seed  # type: ignore[method-assign]
        return spec
