"""The SV and GOOSE control blocks of an SCL file. open61850 reads it, once its size and shape are found sane."""

import contextlib
import difflib
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from open61850 import scl

from processbus import goose
from processbus.data_objects import Layout, Place
from processbus.errors import InputError
from processbus.ethernet import format_mac, parse_mac
from processbus.support.files import read_limited, unicode_encoding

MAX_BYTES, MAX_NESTING, MAX_ELEMENTS = 64 << 20, 64, 1_000_000
MAX_ATTRIBUTES = 256
_STATUS_ATTRIBUTES = ("", ".stVal", ".general", ".valWTr.posVal", ".posVal", ".mag.i")  # "": the entry itself
_NOT_STATUSES = (".q", ".t", ".ctlNum", ".orCat")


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


@contextlib.contextmanager
def _clean_copy(path: Path) -> Iterator[Path]:
    text = _text(path)
    _check_shape(path, text)
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "clean.scd")
        clean.write_text(text, encoding="utf-8")
        try:
            yield clean
        except (scl.SclError, ValueError) as error:
            raise InputError(
                f"{path}: not usable SCL: {str(error).replace(str(clean), 'it')}; export it again"
            ) from None


def read_sv_controls(path: Path) -> list[SvControl]:
    with _clean_copy(path) as clean:
        return [_control(ied, block) for ied in scl.load_ieds(clean) for block in ied.sv_controls]


@dataclass(frozen=True)
class GooseControl:
    gocb_ref: str
    conf_rev: int
    attributes: dict[str, Place]  # every one in its data set, named like `CTRL/XCBR1.Pos.stVal`
    entries: list[str]


_Templates = dict[tuple[str, str], Element]


def _template(types: _Templates, element: Element) -> Element | None:
    """An id is unique only among the templates of one kind."""
    if "lnType" in element.attrib:
        return types.get(("LNodeType", element.attrib["lnType"]))
    kind = {None: "DOType", "Struct": "DAType"}.get(element.get("bType"), "")
    return types.get((kind, element.get("type", "")))


def _attributes(types: _Templates, element: Element, fc: str, depth: int = 0) -> Iterator[tuple[str, Place]]:
    """The leaves under a data object or attribute, each with the rest of its name."""
    template = _template(types, element)
    if depth > goose.MAX_NESTING:
        raise ValueError(f"a data object is nested more than {goose.MAX_NESTING} deep")
    if template is None:
        yield from [("", ())] * ("bType" in element.attrib)
        return
    place = count = 0
    for member in template:
        leaves = list(_attributes(types, member, fc, depth + 1)) if member.get("fc", fc) == fc else []
        if (count := count + max(1, len(leaves))) > MAX_ATTRIBUTES:
            raise ValueError(f"a data object has more than {MAX_ATTRIBUTES} attributes")
        yield from ((f".{member.get('name')}{name}", (place, *inner)) for name, inner in leaves)
        place += bool(leaves)


def _member(types: _Templates, ied: Element, member: scl.Fcda) -> tuple[str, Element]:
    """The name and the template's element of one entry."""
    nodes = (
        node for device in ied.iterfind(".//{*}LDevice") if device.get("inst") == member.ld_inst for node in device
    )
    name, wanted = member.prefix + member.ln_class + member.ln_inst, (member.prefix, member.ln_class, member.ln_inst)
    found = next((n for n in nodes if tuple(n.get(key, "") for key in ("prefix", "lnClass", "inst")) == wanted), None)
    for part in filter(None, f"{member.do_name}.{member.da_name}".split(".")):
        template = None if found is None else _template(types, found)
        name, children = f"{name}.{part}", () if template is None else template
        found = next((child for child in children if child.get("name") == part), None)
    if found is None:
        raise ValueError(f"a data set names {name}, which its templates do not describe")
    return f"{member.ld_inst}/{name}", found


def read_goose_control(path: Path, gocb_ref: str) -> GooseControl:
    with _clean_copy(path) as clean:
        blocks = {block.gocb_ref: (ied, block) for ied in scl.load_ieds(clean) for block in ied.goose_controls}
        if gocb_ref not in blocks:
            raise InputError(f"{path}: no GOOSE control block is {gocb_ref}; it has: {', '.join(blocks) or 'none'}")
        (ied, block), root = blocks[gocb_ref], ElementTree.parse(clean).getroot()
        types = {
            (one.tag.rpartition("}")[2], one.get("id", "")): one for one in root.iterfind("{*}DataTypeTemplates/*")
        }
        element = next(one for one in root.iterfind("{*}IED") if one.get("name") == ied.name)
        data_sets = (one for one in ied.data_sets if (one.domain, one.name) == (block.domain, block.dat_set))
        control = GooseControl(gocb_ref, block.conf_rev, {}, [])
        for entry, member in enumerate(member for data_set in data_sets for member in data_set.members):
            name, described = _member(types, element, member)
            control.entries.append(name)
            control.attributes.update(
                (name + rest, (entry, *place)) for rest, place in _attributes(types, described, member.fc)
            )
        return control


def layout_by_name(control: GooseControl, entry: int) -> Layout:
    """Raises ValueError, with the reason, unless that entry holds exactly one status."""
    if entry >= len(control.entries):
        raise ValueError(f"the data set has only {len(control.entries)} entries")
    whole = control.entries[entry]
    own = [name for name, place in control.attributes.items() if place[0] == entry]
    found = [name for name in own if name.removeprefix(whole) in _STATUS_ATTRIBUTES]
    if len(found) != 1 or found[0].endswith(_NOT_STATUSES):
        raise ValueError(f"it is {whole}, which is not one stVal, general or valWTr")
    return _layout(control, found[0])


def _layout(control: GooseControl, attribute: str) -> Layout:
    owners = (attribute.rsplit(".", levels)[0] for levels in (1, 2))
    quality = next(filter(None, (control.attributes.get(f"{owner}.q") for owner in owners)), None)
    return Layout(control.attributes[attribute], quality, control.conf_rev, len(control.entries))


def find(control: GooseControl, name: str) -> Layout:
    """A status by its name, with or without its device. Raises ValueError, with the choices, unless just one fits."""
    statuses = [one for one in control.attributes if not one.endswith(_NOT_STATUSES)]
    endings = tuple(f"/{name}{attribute}" for attribute in _STATUS_ATTRIBUTES)
    found = [one for one in statuses if f"/{one}".endswith(endings)]
    if len(found) != 1:
        near = found or difflib.get_close_matches(name, statuses, 8, cutoff=0)
        raise ValueError(f"{name} names {len(found)} statuses of the data set; the nearest are {', '.join(near)}")
    return _layout(control, found[0])
