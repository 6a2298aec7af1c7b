"""The SV control blocks of an SCL file. open61850 reads it, once it is known to be of a sane size and shape."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

from open61850 import scl

from processbus.errors import InputError
from processbus.ethernet import format_mac, parse_mac
from processbus.support.files import read_limited, unicode_encoding

MAX_BYTES, MAX_NESTING, MAX_ELEMENTS = 64 << 20, 64, 1_000_000


@dataclass(frozen=True)
class SvControl:
    ied: str
    control_block: str
    sv_id: str
    app_id: int | None
    destination: str | None
    vlan_id: int | None
    conf_rev: int | None
    smp_rate: int | None
    per_second: bool  # else smp_rate is per cycle
    asdus_per_frame: int | None
    kinds: str  # a letter per channel: A, V, or ? for neither

    def sample_rate(self, nominal_hz: int) -> int | None:
        return self.smp_rate and self.smp_rate * (1 if self.per_second or self.smp_rate > 1000 else nominal_hz)


def _check_shape(path: Path, text: str) -> None:
    depth = elements = 0

    def enter(*_: object) -> None:
        nonlocal depth, elements
        depth, elements = depth + 1, elements + 1
        if depth > MAX_NESTING or elements > MAX_ELEMENTS:
            raise InputError(
                f"{path}: over the limit of {MAX_NESTING} levels or {MAX_ELEMENTS} elements; export one IED"
            )

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: object) -> None:
        raise InputError(f"{path}: it declares XML entities, which SCL never needs; remove its DOCTYPE")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{path}: not valid XML: {error}; export it again") from None


def _text(path: Path) -> str:
    """Editors change a file's encoding and leave its declaration, so the bytes count for more."""
    data = read_limited(path, MAX_BYTES, "an SCL file")
    declared = re.match(rb"\s*<\?xml[^>]{0,99}encoding=.([\w-]+)", data)
    for encoding in (unicode_encoding(data) or "utf-8", declared[1].decode() if declared else "", "latin-1"):
        try:
            text = data.decode(encoding)
            break
        except (ValueError, LookupError):
            continue
    return re.sub(r"^[\s\ufeff]*(<\?xml[^>]{0,200}\?>)?", "", text).rstrip("\x1a\0")


def _control(ied: scl.SclIed, block: scl.SvControlBlock) -> SvControl:
    members = [
        m for s in ied.data_sets if s.name == block.dat_set and s.domain == ied.domain(block.ld_inst) for m in s.members
    ]
    kinds = "".join({"TCTR": "A", "TVTR": "V"}.get(member.ln_class, "?") for member in members if member.da_name != "q")
    address = block.address
    return SvControl(
        ied=ied.name,
        control_block=block.name,
        sv_id=block.sv_id or "",
        app_id=address.app_id if address else None,
        destination=format_mac(parse_mac(address.mac)) if address and address.mac else None,
        vlan_id=address.vlan_id if address else None,
        conf_rev=block.conf_rev,
        smp_rate=block.smp_rate,
        per_second=block.smp_mod == "SmpPerSec",
        asdus_per_frame=block.nof_asdu,
        kinds=kinds,
    )


def read_sv_controls(path: Path) -> list[SvControl]:
    text = _text(path)
    _check_shape(path, text)
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "clean.scd")
        clean.write_text(text, encoding="utf-8")
        try:
            return [_control(ied, block) for ied in scl.load_ieds(clean) for block in ied.sv_controls]
        except (scl.SclError, ValueError) as error:
            raise InputError(
                f"{path}: not usable SCL: {str(error).replace(str(clean), 'it')}; export it again"
            ) from None
