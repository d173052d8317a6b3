"""Write results without losing what was there, and without turning users' text into formulas."""

import csv
import io
import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harq_gym._storage import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def prepare_folder(folder: Path) -> None:
    """Fail now, and not after the work, if results cannot go in `folder`."""
    probe = folder / ".writable"
    try:
        write_atomically(probe, b"")
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write to the folder {folder}: {error.strerror}") from None


def publish(folder: Path, files: Mapping[str, bytes], drawn_from_them: Iterable[Path] = ()) -> None:
    """Write `files`. If any would change, the old set is first copied aside, with a warning.

    The paths `drawn_from_them`, in `folder`, are moved aside with it if any file changes or is new.
    """
    old = {name: (folder / name).read_bytes() for name in files if (folder / name).exists()}
    outdated = [path for path in drawn_from_them if path.exists()] if old != files else []
    if outdated or any(content != files[name] for name, content in old.items()):
        candidates = (folder / f"earlier-{n}" for n in itertools.count(1))
        keep = next(path for path in candidates if not path.exists())
        for name, content in old.items():
            write_atomically(keep / name, content)
        for path in outdated:
            target = keep / path.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
        warnings.warn(f"the results that were in {folder} are kept in {keep}", stacklevel=2)
    for name, content in files.items():
        write_atomically(folder / name, content)


def publish_figure(
    folder: Path, name: str, figure: "Figure", rows: Sequence[Mapping[str, Any]], version: int = 1
) -> None:
    """`publish` a figure as PNG and PDF, with its points as CSV, and say so."""
    from harq_gym.benchmark.plotstyle import figure_bytes

    files = {f"{name}.{suffix}": figure_bytes(figure, suffix) for suffix in ("png", "pdf")}
    publish(folder, {**files, f"{name}.csv": csv_bytes(rows, rows[0], version)})
    print(f"Wrote {folder / name}.png, with a PDF and a CSV table beside it")


def csv_bytes(rows: Iterable[Mapping[str, Any]], columns: Iterable[str], version: int = 1) -> bytes:
    """A tidy table with a `format_version` column."""
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, ["format_version", *columns], extrasaction="ignore")
    writer.writeheader()
    for row in rows:
        writer.writerow({"format_version": version, **{k: _as_text(v) for k, v in row.items()}})
    return buffer.getvalue().encode()


def _as_text(value: Any) -> Any:
    """Put a quote before text that a spreadsheet would run."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
