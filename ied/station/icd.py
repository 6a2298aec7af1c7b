"""The relay's IEC 61850 data model, as an SCL file. The MMS server is built from the same file."""

from collections.abc import Iterator
from importlib import metadata
from ipaddress import IPv4Interface
from pathlib import Path

from ied.settings import Settings
from ied.settings.connections import ControlBlock
from ied.settings.limits import MAX_RESULTS
from processbus.errors import printable
from processbus.support.templates import templates_in
from processbus.support.trip_signals import CONTROL_BLOCK, DATA_SET, GENERAL_SIGNALS, LOGICAL_DEVICE, SIGNALS, TABLE

Place = tuple[str, int, str, str]  # logical node class, instance, data object and attribute
MMS_PORT, _LOOPBACK = 102, IPv4Interface("127.0.0.1/8")


def _place(number: int) -> Place:
    ln_class = TABLE[number].logical_node
    instance = [entry.logical_node for entry in TABLE[: number + 1]].count(ln_class)
    return ln_class, instance, "OpEx" if ln_class == "RBRF" else "Op", "general"


FUNCTION_PLACES = {entry.name: _place(number) for number, entry in enumerate(TABLE)}
_PLACES = FUNCTION_PLACES | {"alarm": ("CALH", 1, "GrAlm", "stVal")}
_PLACES |= {
    name: ("PTRC", 1, "Tr", attribute)
    for name, attribute in zip(GENERAL_SIGNALS, ("general", "phsA", "phsB", "phsC"), strict=True)
}
_PROTECTION = {"Beh": "Beh", "Str": "ACD", "Op": "ACT"}
_SUPERVISION = {"Beh": "Beh", "St": "SPS", "SimSt": "SPS", "NdsCom": "SPS", "RxConfRevNum": "INS"}
_NODE_TYPES = {
    "LLN0": {"Mod": "Mod", "Beh": "Beh", "Health": "Health", "NamPlt": "LPL", "LEDRs": "SPC"},
    "LPHD": {"PhyNam": "DPL", "PhyHealth": "Health", "Proxy": "SPS", "Sim": "SPC"},
    "PTRC": {"Beh": "Beh", "Tr": "PhaseACT"},
    **dict.fromkeys((entry.logical_node for entry in TABLE), _PROTECTION),
    "RBRF": {"Beh": "Beh", "Str": "ACD", "OpEx": "ACT"},
    "PTTR": _PROTECTION | {"Tmp": "MV", "AlmThm": "SPS"},
    "GAPC": _PROTECTION | {f"Ind{number + 1}": "SPS" for number in range(MAX_RESULTS)},
    "CALH": {"Beh": "Beh", "GrAlm": "SPS"},
    "MMXU": {"Beh": "Beh", "Hz": "MV", "PhV": "WYE", "A": "WYE"},
    "GGIO": {"Beh": "Beh", "AnIn1": "MV", "AnIn2": "MV", "AnIn3": "MV", "AnIn4": "MV", "IntIn1": "INS"},
    "LSVS": _SUPERVISION,
    "LGOS": _SUPERVISION | {"LastStNum": "INS"},
}
WEAR_PLACES = {
    "hot_spot_c": "PTTR1.Tmp",
    "top_oil_c": "GGIO1.AnIn1",
    "ageing_rate": "GGIO1.AnIn2",
    "aged_h": "GGIO1.AnIn3",
    "i2t_ka2s": "GGIO1.AnIn4",
}


def output_places(settings: Settings) -> dict[str, Place]:
    """Of every signal that a data set can carry."""
    breakers = {f"{name}.trip": ("PTRC", at + 2, "Tr", "general") for at, name in enumerate(settings.side_names)}
    results = {result.name: ("GAPC", 1, f"Ind{at + 1}", "stVal") for at, result in enumerate(settings.logic)}
    return {name: _PLACES[name] for name in SIGNALS} | breakers | results


def _inputs(settings: Settings) -> Iterator[tuple[str, ...]]:
    for index, side in settings.live_sides.items():
        for names, channels, stream, ln_class, data_object in (
            (("ia", "ib", "ic"), side.currents, side.stream, "TCTR", "AmpSv"),
            (("ig",), [side.neutral] if side.neutral else [], side.neutral_stream, "TCTR", "AmpSv"),
            (("va", "vb", "vc"), side.voltages, side.voltage_stream, "TVTR", "VolSv"),
        ):
            for name, channel in zip(names, channels, strict=False):
                source = printable(f"svID {stream or side.stream}, channel {channel}")
                yield f"{settings.side_names[index]}.{name}", source, "SMV", ln_class, data_object, "instMag.i"
    for number, entry in enumerate(settings.inputs, 1):
        yield (
            f"input{number}.{entry.name or entry.kind}",
            printable(f"{entry.gocb_ref}, entry {entry.entry}"),
            "GOOSE",
            "",
            "",
            "",
        )


def software_revision() -> str:
    try:
        return metadata.version("transformer-ied")
    except metadata.PackageNotFoundError:
        return "not installed"


def icd(settings: Settings, address: IPv4Interface = _LOOPBACK, port: int = MMS_PORT) -> str:
    nodes = [("LPHD", 1, "device"), ("PTRC", 1, "trip"), ("CALH", 1, "alarm")]
    nodes += [(place[0], place[1], name) for name, place in FUNCTION_PLACES.items()]
    nodes += [("MMXU", index + 1, settings.side_names[index]) for index in range(len(settings.all_sides))]
    nodes += [("PTRC", index + 2, f"{name} breaker") for index, name in enumerate(settings.side_names)]
    nodes += [("GGIO", 1, "top oil in °C, ageing rate, hours aged, through-fault kA²s, through faults")]
    nodes += [("LSVS", at + 1, printable(stream.sv_id)) for at, stream in enumerate(settings.used_streams)]
    nodes += [("LGOS", at + 1, printable(entry.gocb_ref)) for at, entry in enumerate(settings.inputs)]
    places = output_places(settings)
    main = [places[name] for name in SIGNALS[: settings.signal_count]]
    blocks: list[tuple[ControlBlock, str, str, list[Place]]] = [(settings.goose, DATA_SET, CONTROL_BLOCK, main)]
    blocks += [(one, one.name, f"gcb{one.name}", [places[name] for name in one.signals]) for one in settings.outputs]
    reported = [place for *_, own in blocks for place in own]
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
            blocks=blocks,
            status_objects=list(dict.fromkeys(place[:3] for place in reported)),
            nodes=nodes,
            node_types=_NODE_TYPES,
            inputs=list(_inputs(settings)),
        )
        + "\n"
    )
