"""Read the file of a finished job."""

import warnings
from pathlib import Path
from typing import Any

from harq_gym import _storage


def read_finished(path: Path, kind: str, version: int) -> dict[str, Any] | None:
    """The file's body, or None if the job must run. A damaged file is put aside, with a warning."""
    try:
        return _storage.read_document(path, kind, version)
    except FileNotFoundError:
        return None
    except _storage.NewerFormatError:
        raise
    except ValueError as error:
        kept = path.replace(path.with_suffix(f".{_storage.digest(path.read_bytes())[:8]}.damaged"))
        warnings.warn(f"{error}. It is kept as {kept.name}, and its job runs again", stacklevel=2)
        return None
