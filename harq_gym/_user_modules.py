"""Importing a module that the user names."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType


def import_user_module(
    module: str,
    folders: Sequence[Path] = (),
    named_by: str | None = None,
    error_class: type[ValueError] = ValueError,
) -> ModuleType:
    """Import `module`, which may be in `folders` or in the working folder.

    Args:
        named_by: What asked for the module, for the message if it cannot be imported.
        error_class: What is raised then.
    """
    added = [str(folder.resolve()) for folder in (*folders, Path.cwd())]
    sys.path[:0] = added
    try:
        importlib.invalidate_caches()
        return importlib.import_module(module)
    except Exception as error:  # Importing runs the user's code.
        what = f"{module}, the module of {named_by}" if named_by else module
        raise error_class(f"cannot import {what}: {type(error).__name__}: {error}") from error
    finally:
        for folder in added:
            sys.path.remove(folder)
