"""Other people's IEC 61850 stacks, each run as a process of its own: python -m tests.peers ROLE ARGUMENT..."""

import ctypes
import json
import socket
import sys
import time
from importlib.util import find_spec
from pathlib import Path


def libiec61850_path():
    package = Path(find_spec("pyiec61850").origin).parent
    return next((package.parent / "pyiec61850_ng.libs").glob("libiec61850*"))


def listen(interface):
    """open61850 decodes our SV and GOOSE until it has seen a trip."""
    from open61850 import goose, sv

    tap, counts = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)), {}
    tap.bind((interface, 3))
    print("listening", flush=True)
    while True:
        frame = tap.recv(2048)
        if frame[12:14] == b"\x88\xba":
            sv_id = sv.decode_sv_frame(frame)[1].asdus[0].sv_id
            counts[sv_id] = counts.get(sv_id, 0) + 1
        elif frame[12:14] == b"\x88\xb8" and (message := goose.decode_goose_frame(frame)[1]).all_data[0].value:
            print("trip", json.dumps({"gocb_ref": message.gocb_ref, "streams": counts}), flush=True)
            return


def publish(interface):
    """open61850's real-time engine sends 300 A and 63.5 kV, as six currents and three voltages."""
    from open61850 import sv

    publisher = sv.Publisher(interface, rate=4800, asdus_per_frame=2, rt_priority=50)
    waves = sv.three_phase(i_peak=300 * 2**0.5, v_peak=63_500 * 2**0.5)
    publisher.add(sv.SvStream("PEER", 0x4005, "01:0c:cd:04:00:05", "02:00:00:00:00:09", waves=waves, smp_synch=2))
    publisher.start()
    print("publishing", flush=True)
    time.sleep(3600)


def mms_client(port):
    """libiec61850's client browses, reads, tries to write, and waits for a trip report."""
    library, error = ctypes.CDLL(libiec61850_path()), ctypes.c_int()
    failed, pointer = ctypes.byref(error), ctypes.c_void_p

    def call(name, *arguments, gives=pointer):
        function = getattr(library, name)
        function.restype = gives
        result = function(*(argument.encode() if isinstance(argument, str) else argument for argument in arguments))
        return pointer(result) if gives is pointer else result

    def names(listed):
        count = call("LinkedList_size", listed, gives=ctypes.c_int)
        return [
            call("LinkedList_getData", call("LinkedList_get", listed, at), gives=ctypes.c_char_p).decode()
            for at in range(count)
        ]

    @ctypes.CFUNCTYPE(None, pointer, pointer)
    def on_report(_, report):
        trip = call("MmsValue_getElement", call("ClientReport_getDataSetValues", pointer(report)), 0)
        if trip and call("MmsValue_getBoolean", call("MmsValue_getElement", trip, 0), gives=ctypes.c_bool):
            print(
                "reported",
                [
                    call("MmsValue_getBoolean", call("MmsValue_getElement", trip, at), gives=ctypes.c_bool)
                    for at in range(4)
                ],
                flush=True,
            )

    client = call("IedConnection_create")
    call("IedConnection_connect", client, failed, "127.0.0.1", int(port))
    (device,) = names(call("IedConnection_getLogicalDeviceList", client, failed))
    found = {"device": device, "nodes": names(call("IedConnection_getLogicalDeviceDirectory", client, failed, device))}
    found["amperes"] = call(
        "IedConnection_readFloatValue", client, failed, f"{device}/MMXU1.A.phsA.cVal.mag.f", 1, gives=ctypes.c_float
    )
    call("IedConnection_writeVisibleStringValue", client, failed, f"{device}/LLN0.NamPlt.vendor", 5, "someone")
    found["write_error"], reference = error.value, f"{device}/LLN0.BR.brcbTrip01"
    block = call("IedConnection_getRCBValues", client, failed, reference, None)
    call(
        "IedConnection_installReportHandler",
        client,
        reference,
        call("ClientReportControlBlock_getRptId", block),
        on_report,
        None,
    )
    call("ClientReportControlBlock_setRptEna", block, True)
    call("IedConnection_setRCBValues", client, failed, block, 2, True)
    print("found", json.dumps(found | {"enable_error": error.value}), flush=True)
    time.sleep(3600)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
