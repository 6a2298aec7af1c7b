"""The relay's IEC 61850 data model, as an SCL file. The MMS server is built from the same file."""

from collections.abc import Iterator
from importlib import metadata
from ipaddress import IPv4Interface
from pathlib import Path

from ied.settings import SIDE_NAMES, Settings
from processbus.errors import printable
from processbus.support.templates import templates_in
from processbus.support.trip_signals import CONTROL_BLOCK, DATA_SET, GENERAL_SIGNALS, LOGICAL_DEVICE, SIGNALS, TABLE

MMS_PORT, _LOOPBACK = 102, IPv4Interface("127.0.0.1/8")


def _place(number: int) -> tuple[str, int, str, str]:
    """Logical node class, instance, data object and attribute."""
    ln_class = TABLE[number].logical_node
    instance = [entry.logical_node for entry in TABLE[: number + 1]].count(ln_class)
    return ln_class, instance, "OpEx" if ln_class == "RBRF" else "Op", "general"


FUNCTION_PLACES = {entry.name: _place(number) for number, entry in enumerate(TABLE)}
_PLACES = FUNCTION_PLACES | {"alarm": ("CALH", 1, "GrAlm", "stVal")}
_PLACES |= {
    name: ("PTRC", 1, "Tr", attribute)
    for name, attribute in zip(GENERAL_SIGNALS, ("general", "phsA", "phsB", "phsC"), strict=True)
}
SIGNAL_PLACES = [_PLACES[name] for name in SIGNALS]  # in the order of the GOOSE data set
_PROTECTION = {"Beh": "Beh", "Str": "ACD", "Op": "ACT"}
_NODE_TYPES = {
    "LLN0": {"Mod": "Mod", "Beh": "Beh", "Health": "Health", "NamPlt": "LPL"},
    "LPHD": {"PhyNam": "DPL", "PhyHealth": "Health", "Proxy": "SPS"},
    "PTRC": {"Beh": "Beh", "Tr": "PhaseACT"},
    **dict.fromkeys((entry.logical_node for entry in TABLE), _PROTECTION),
    "RBRF": {"Beh": "Beh", "Str": "ACD", "OpEx": "ACT"},
    "CALH": {"Beh": "Beh", "GrAlm": "SPS"},
    "MMXU": {"Beh": "Beh", "Hz": "MV", "PhV": "WYE", "A": "WYE"},
}


def _inputs(settings: Settings) -> Iterator[tuple[str, ...]]:
    for index, side in settings.live_sides.items():
        for names, channels, stream, ln_class, data_object in (
            (("ia", "ib", "ic"), side.currents, side.stream, "TCTR", "AmpSv"),
            (("ig",), [side.neutral] if side.neutral else [], side.neutral_stream, "TCTR", "AmpSv"),
            (("va", "vb", "vc"), side.voltages, side.voltage_stream, "TVTR", "VolSv"),
        ):
            for name, channel in zip(names, channels, strict=False):
                source = printable(f"svID {stream or side.stream}, channel {channel}")
                yield f"{SIDE_NAMES[index]}.{name}", source, "SMV", ln_class, data_object, "instMag.i"
    for number, entry in enumerate(settings.inputs, 1):
        yield f"input{number}.{entry.kind}", printable(f"{entry.gocb_ref}, entry {entry.entry}"), "GOOSE", "", "", ""


def software_revision() -> str:
    try:
        return metadata.version("transformer-ied")
    except metadata.PackageNotFoundError:
        return "not installed"


def icd(settings: Settings, address: IPv4Interface = _LOOPBACK, port: int = MMS_PORT) -> str:
    nodes = [("LPHD", 1, "device"), ("PTRC", 1, "trip"), ("CALH", 1, "alarm")]
    nodes += [(place[0], place[1], name) for name, place in FUNCTION_PLACES.items()]
    nodes += [("MMXU", index + 1, SIDE_NAMES[index]) for index in range(len(settings.all_sides))]
    return (
        templates_in(Path(__file__).with_name("assets"))
        .get_template("icd.xml.j2")
        .render(
            settings=settings,
            address=address,
            port=port if port != MMS_PORT else None,
            revision=software_revision(),
            mode=settings.mode.replace("_", "/"),
            device=LOGICAL_DEVICE,
            control_block=CONTROL_BLOCK,
            data_set=DATA_SET,
            signals=SIGNAL_PLACES,
            status_objects=list(dict.fromkeys(place[:3] for place in SIGNAL_PLACES)),
            nodes=nodes,
            node_types=_NODE_TYPES,
            inputs=list(_inputs(settings)),
        )
        + "\n"
    )
