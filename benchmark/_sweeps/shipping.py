"""Carry a user's ``module:callable`` to workers that may not share the user's disk.

The source travels with the job and is hashed into the job's key, so the code that ran is always
the code that the key names. Installed packages are named, not shipped.
"""

from __future__ import annotations

import ast
import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from harq_gym._storage import digest

#: For each module's name, its path and its source.
_Sources = dict[str, tuple[str, bytes]]


@dataclass(frozen=True)
class Shipment:
    """A user's object, with the local modules that it needs."""

    module: str
    attribute: str
    sources: _Sources

    @classmethod
    def pack(cls, reference: str, folders: Sequence[Path]) -> Shipment:
        """Gather ``module:attribute`` from `folders`, or else from the import path."""
        module, _, attribute = reference.partition(":")
        if not all(word.isidentifier() for word in f"{module}.{attribute}".split(".")):
            raise ValueError(f"algorithm {reference!r} must be written module:callable")
        installed = (sys.prefix, sys.base_prefix)
        roots = [*folders, *(Path(entry) for entry in sys.path if not entry.startswith(installed))]
        sources: _Sources = {}
        _gather(module, [root.resolve() for root in roots], sources)
        return cls(module, attribute, sources)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the object, freshly imported, and leave the process's modules as they were."""
        importer = _Importer(self.sources)
        hidden = {name: sys.modules.pop(name) for name in self.sources if name in sys.modules}
        sys.meta_path.insert(0, importer)
        try:
            yield reduce(getattr, self.attribute.split("."), importlib.import_module(self.module))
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

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return (
            importlib.util.spec_from_loader(fullname, self) if fullname in self._sources else None
        )

    def get_filename(self, fullname: str) -> str:
        return self._sources[fullname][0]

    def get_data(self, path: str) -> bytes:
        shipped = dict(self._sources.values())
        return shipped[path] if path in shipped else Path(path).read_bytes()


def _gather(name: str, roots: Sequence[Path], sources: _Sources) -> None:
    """Add the module `name` if it is local, with its packages and whatever they import."""
    parts = name.split(".")
    if name in sources or parts[0] in ("harq_gym", *sys.builtin_module_names):
        return
    stems = [root.joinpath(*parts) for root in roots if name]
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
