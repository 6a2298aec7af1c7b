"""Tells what kind of file an input is, by its content."""

import re
from pathlib import Path
from typing import Literal

from processbus.comtrade import Record, read_record
from processbus.errors import InputError
from processbus.links.capture import is_capture
from processbus.support.files import unicode_encoding
from processbus.tables import is_table, read_table

_HEAD_BYTES = 1 << 18


def kind_of(path: Path) -> Literal["capture", "comtrade", "csv", "scl"]:
    if path.exists() and not path.is_file() and not path.is_dir():
        return "capture"  # a pipe can be read only once
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if is_capture(head):
        return "capture"
    text = head[:4096].decode(unicode_encoding(head) or "latin-1", errors="replace")
    if re.match(r"\s*<(\?xml|!DOCTYPE|!--|(\w+:)?SCL)", text):
        return "scl"
    if re.match(r"\s*(-+ *file type|.*[\r\n]+ *\d+ *, *\d+ *A *, *\d+ *D)", text, re.I):
        return "comtrade"
    if head and path.suffix.lower() in (".cfg", ".cff", ".dat"):
        return "comtrade"
    if head and (path.suffix.lower() in (".csv", ".tsv") or is_table(head)):
        return "csv"
    what = "not a capture, a COMTRADE record, a table of samples or an SCL file" if head else "the file is empty"
    raise InputError(f"{path}: {what}; give a .pcap, .pcapng, .cfg, .cff, .csv or .scd")


def read_samples(path: Path) -> Record:
    """A COMTRADE record or a CSV file."""
    if (kind := kind_of(path)) == "scl":
        raise InputError(f"{path}: an SCL file holds no samples; give a capture, a COMTRADE record or a CSV file")
    return read_table(path) if kind == "csv" else read_record(path)
