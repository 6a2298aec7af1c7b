"""Tells what kind of file an input is, by its content."""

import re
from pathlib import Path
from typing import Literal

from processbus.errors import InputError
from processbus.links.capture import is_capture
from processbus.support.files import unicode_encoding


def kind_of(path: Path) -> Literal["capture", "comtrade", "scl"]:
    if path.exists() and not path.is_file() and not path.is_dir():
        return "capture"  # a pipe can be read only once
    with path.open("rb") as file:
        head = file.read(4096)
    if is_capture(head):
        return "capture"
    text = head.decode(unicode_encoding(head) or "latin-1", errors="replace")
    if re.match(r"\s*<(\?xml|!DOCTYPE|!--|(\w+:)?SCL)", text):
        return "scl"
    if re.match(r"\s*(-+ *file type|.*[\r\n]+ *\d+ *, *\d+ *A *, *\d+ *D)", text, re.I):
        return "comtrade"
    if head and path.suffix.lower() in (".cfg", ".cff", ".dat"):
        return "comtrade"
    what = "not a capture, a COMTRADE record or an SCL file" if head else "the file is empty"
    raise InputError(f"{path}: {what}; give a .pcap, .pcapng, .cfg, .cff or .scd")
