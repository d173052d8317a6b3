"""Open a delimited text file, whatever its encoding, and split its lines into cells."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol, TextIO

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so the order matters.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
    b"MATLAB 7": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format": "an SQLite database",
    b"%PDF-": "a PDF document",
    b"<!DOCTYPE html": "a web page",
    b"<?xml": "XML",
    b"version https://git-lfs": "a Git LFS pointer and not the data",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
}
# Bytes that are not UTF-8 arrive as lone surrogates. Digits and separators are ASCII in every
# legacy code page, so taking those bytes as Windows-1252 can garble a name but not a number.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_PLAIN = str.maketrans("−‐‑‒–—", "------", "\ufeff\u200b\u200e\u200f\x1a\0")
# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
_COMMENT = re.compile(r"\s*(#(?!N/?[AV]\b|[A-Z/0]+[!?])|%|//|```)")
_RULE = re.compile(r"(?=.*(---|===))[-=+|:\s]+")  # as in a Markdown table


class Rows(Protocol):
    """What `csv.reader` returns."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[list[str]]: ...


def open_text(path: Path) -> TextIO:
    """Open `path` in the encoding that its first bytes show."""
    with path.open("rb") as file:
        head = file.read(4096)
    for magic, kind in _BINARY.items():
        if head.lstrip().startswith(magic):
            raise ValueError(f"{path} is {kind}; save the table as CSV or .npy")
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return path.open(encoding=encoding, errors="replace")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 32:
        return path.open(encoding="utf-16-be" if even > odd else "utf-16-le", errors="replace")
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > max(len(head) / 20, 2):
        raise ValueError(f"{path} is not text; save the table as CSV or .npy")
    return path.open(encoding="utf-8-sig", errors="surrogateescape")


def clean(cell: str) -> str:
    """Return a cell without padding, and with plain forms of its digits, dashes and brackets."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_LEGACY))
    return cell.translate(_PLAIN).strip()


def comment(line: str) -> str | None:
    """Return the text of a comment line, or None for any other line."""
    match = _COMMENT.match(line)
    return line[match.end() :] if match else None


def split(lines: Iterable[str], separator: str, *, strict: bool = False) -> Rows:
    """Split lines into cells. A space stands for any whitespace. Comments give empty rows."""
    kept = (
        "" if line.isspace() or (line[:1] in "#%/` \t" and _COMMENT.match(line)) else line
        for line in lines
    )
    if separator == " ":
        kept = (" ".join(line.split()) for line in kept)
    elif separator == "|":
        kept = ("" if _RULE.fullmatch(line) else line for line in kept)
    return csv.reader(kept, delimiter=separator, skipinitialspace=True, strict=strict)
