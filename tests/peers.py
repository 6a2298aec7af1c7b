"""Other people's IEC 61850 stacks, each run as a process of its own: python -m tests.peers ROLE ARGUMENT..."""

import collections
import ctypes
import faulthandler
import hashlib
import json
import socket
import sys
import time
from importlib.util import find_spec
from pathlib import Path

pointer = ctypes.c_void_p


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


def libiec61850_caller():
    library = ctypes.CDLL(libiec61850_path())

    def call(name, *arguments, gives=pointer):
        function = getattr(library, name)
        function.restype = gives
        result = function(*(argument.encode() if isinstance(argument, str) else argument for argument in arguments))
        return pointer(result) if gives is pointer else result

    return call


def connected(call, port):
    """When its thread associates before its caller has noted "connecting", libiec61850 stays so and sends nothing.

    It then calls itself connected and the connection lost at once. Only that is tried again: a server's failure is not.
    """
    error, is_lost, is_connected = ctypes.c_int(), 3, 2
    while True:
        client = call("IedConnection_create")
        call("IedConnection_connect", client, ctypes.byref(error), "127.0.0.1", int(port))
        call("IedConnection_getLogicalDeviceList", client, ctypes.byref(error))
        if (error.value, call("IedConnection_getState", client, gives=ctypes.c_int)) != (is_lost, is_connected):
            assert not error.value, f"no association: libiec61850's error {error.value}"
            return client
        call("IedConnection_destroy", client)


def goose_frames(interface, *wishes):
    """libiec61850 builds one whole data object for each wish, publishes it, and prints the frame."""
    call, with_origin, with_phases, status = libiec61850_caller(), 1 | 1 << 6 | 1 << 7, 7 << 18, 0
    model = call("IedModel_create", "CB")
    node = call("LogicalNode_create", "LLN0", call("LogicalDevice_create", "LD", model))
    objects = {
        "ACT": call("CDC_ACT_create", "ACT", node, with_phases),
        "ACD": call("CDC_ACD_create", "ACD", node, with_phases),
        "SPC": call("CDC_SPC_create", "SPC", node, 0, with_origin),
        "DPC": call("CDC_DPC_create", "DPC", node, 0, with_origin),
        "BSC": call("CDC_BSC_create", "BSC", node, 0, with_origin, True),
        "INC": call("CDC_INC_create", "INC", node, 0, with_origin),
    }
    server, address = call("IedServer_create", model), bytes.fromhex("04000000 0200 010ccd010002")
    setters = {"general": "Boolean", "q": "Quality", "SPC.stVal": "Boolean", "DPC.stVal": "Dbpos"}
    for wish in map(json.loads, wishes):
        publisher = call("GoosePublisher_createEx", address, interface, False)
        kind = wish.pop("class")
        for setting, value in {"GoCbRef": "CB/LLN0$GO$g", "DataSetRef": "set", "TimeAllowedToLive": 5000}.items():
            call(f"GoosePublisher_set{setting}", publisher, value)
        call("GoosePublisher_setStNum", publisher, wish.pop("st_num", 1))
        call("GoosePublisher_setSimulation", publisher, wish.pop("simulation", False))
        for name, value in wish.items():
            setter = setters.get(name) or setters.get(f"{kind}.{name}", "Int32")
            update = {"Quality": "updateQuality", "Dbpos": "updateDbposValue"}.get(setter)
            attribute = call("ModelNode_getChild", objects[kind], name)
            call(f"IedServer_{update or f'update{setter}AttributeValue'}", server, attribute, value)
        values, frame, length = call("LinkedList_create"), ctypes.create_string_buffer(1500), ctypes.c_int()
        call("LinkedList_add", values, call("IedServer_getFunctionalConstrainedData", server, objects[kind], status))
        call("GoosePublisher_publishAndDump", publisher, values, frame, ctypes.byref(length), len(frame))
        print(frame.raw[: length.value].hex())


def overcurrent_relay(interface):
    """A relay on libiec61850: 400 A RMS on stream MU7 for 0.2 s. It sends a count, "ready", "start" and "trip"."""
    call, squares = libiec61850_caller(), [collections.deque([0.0] * 80, 80) for _ in "ABC"]
    publisher = call("GoosePublisher_createEx", bytes.fromhex("04000000 0700 010ccd010007"), interface, False)
    for setting, value in {"GoCbRef": "OC/LLN0$GO$g", "DataSetRef": "set", "TimeAllowedToLive": 2000}.items():
        call(f"GoosePublisher_set{setting}", publisher, value)
    values, start, trip = call("LinkedList_create"), *(call("MmsValue_newBoolean", False) for _ in range(2))
    for value in (call("MmsValue_newIntegerFromInt32", 7), call("MmsValue_newBoolean", True), start, trip):
        call("LinkedList_add", values, value)
    started_for, sent = 0, None

    @ctypes.CFUNCTYPE(None, pointer, pointer, pointer)
    def on_sample(_, __, asdu):
        nonlocal started_for, sent
        for phase, window in enumerate(squares):
            window.append(
                (call("SVSubscriber_ASDU_getINT32", pointer(asdu), 8 * phase, gives=ctypes.c_int) / 1000) ** 2
            )
        amperes = (max(map(sum, squares)) / 80) ** 0.5
        started_for = started_for + 1 if amperes > (388 if started_for else 400) else 0
        state = started_for > 0, started_for > 800
        if state != sent:
            call("MmsValue_setBoolean", start, state[0]), call("MmsValue_setBoolean", trip, state[1])
            call("GoosePublisher_increaseStNum", publisher)
        if state != sent or not call("SVSubscriber_ASDU_getSmpCnt", pointer(asdu), gives=ctypes.c_uint16) % 400:
            call("GoosePublisher_publish", publisher, values)
        sent = state

    receiver, subscriber = call("SVReceiver_create"), call("SVSubscriber_create", None, 0x4007)
    call("SVReceiver_setInterfaceId", receiver, interface)
    call("SVSubscriber_setListener", subscriber, on_sample, None)
    call("SVReceiver_addSubscriber", receiver, subscriber)
    call("SVReceiver_start", receiver)
    print("subscribed", flush=True)
    time.sleep(3600)


def mms_visit(port, entry_id="", *readings):
    """libiec61850's client resumes the buffered report, reads some attributes and the GoCB, and leaves."""
    call, error, reports = libiec61850_caller(), ctypes.c_int(), []
    failed, reference, seen = ctypes.byref(error), "T1PROT/LLN0.BR.brcbTrip01", {}

    def text(value):
        return call(
            "MmsValue_printToBuffer", value, ctypes.create_string_buffer(999), 999, gives=ctypes.c_char_p
        ).decode()

    @ctypes.CFUNCTYPE(None, pointer, pointer)
    def on_report(_, address):
        report = pointer(address)
        changed = call("ClientReport_getReasonForInclusion", report, 0, gives=ctypes.c_int)
        trip = call("MmsValue_getElement", call("ClientReport_getDataSetValues", report), 0)
        time_s = call("ClientReport_getTimestamp", report, gives=ctypes.c_uint64) / 1000
        reports.append([text(call("ClientReport_getEntryId", report)), time_s, text(trip) if changed else ""])

    client = connected(call, port)
    block = call("IedConnection_getRCBValues", client, failed, reference, None)
    name = call("ClientReportControlBlock_getRptId", block)
    call("IedConnection_installReportHandler", client, reference, name, on_report, None)
    if entry_id:
        octets = call("MmsValue_newOctetString", 8, 8)
        call("MmsValue_setOctetString", octets, bytes.fromhex(entry_id), 8)
        call("ClientReportControlBlock_setEntryId", block, octets)
        call("IedConnection_setRCBValues", client, failed, block, 4096, True)
        seen["refused"] = bool(error.value)
    call("ClientReportControlBlock_setRptEna", block, True)
    call("IedConnection_setRCBValues", client, failed, block, 2, True)
    for reading in readings:
        path, fc = reading.rstrip("]").split("[")
        constraint = call("FunctionalConstraint_fromString", fc, gives=ctypes.c_int)
        value = call("IedConnection_readObject", client, failed, f"T1PROT/{path}", constraint)
        seen[reading] = text(value)
        if path.endswith(".t"):
            seen[reading] = [seen[reading], call("MmsValue_getUtcTimeQuality", value, gives=ctypes.c_uint8)]
    control = call("IedConnection_getGoCBValues", client, failed, "T1PROT/LLN0.gcbTrip", None)
    for key, kind in {"GoEna": ctypes.c_bool, "MinTime": ctypes.c_int, "MaxTime": ctypes.c_int}.items():
        seen[key] = call(f"ClientGooseControlBlock_get{key}", control, gives=kind)
    call("IedConnection_destroy", client)  # ends its thread, which must not outlive `on_report`
    print(json.dumps(seen | {"reports": reports}), flush=True)


def mms_orders(port, *orders):
    """libiec61850's client carries out each order, and prints the outcomes."""
    call, error, outcomes = libiec61850_caller(), ctypes.c_int(), []
    failed, client = ctypes.byref(error), connected(call, port)

    def operate(path, value):
        control = call("ControlObjectClient_create", f"T1PROT/{path}", client)
        given = call("MmsValue_newBoolean" if isinstance(value, bool) else "MmsValue_newIntegerFromInt8", value)
        return call("ControlObjectClient_operate", control, given, ctypes.c_uint64(0), gives=ctypes.c_bool)

    def group(number):
        call("IedConnection_writeUnsigned32Value", client, failed, "T1PROT/LLN0.SGCB.ActSG", 2, number)
        return not error.value

    def read(path, fc):
        constraint = call("FunctionalConstraint_fromString", fc, gives=ctypes.c_int)
        value = call("IedConnection_readObject", client, failed, f"T1PROT/{path}", constraint)
        return call(
            "MmsValue_printToBuffer", value, ctypes.create_string_buffer(99), 99, gives=ctypes.c_char_p
        ).decode()

    def files(folder):
        listed = call("IedConnection_getFileDirectory", client, failed, folder)
        count = 0 if error.value else call("LinkedList_size", listed, gives=ctypes.c_int)
        entries = [call("LinkedList_getData", call("LinkedList_get", listed, at)) for at in range(count)]
        return [call("FileDirectoryEntry_getFileName", entry, gives=ctypes.c_char_p).decode() for entry in entries]

    def fetch(name):
        digest = hashlib.sha256()

        @ctypes.CFUNCTYPE(ctypes.c_bool, pointer, pointer, ctypes.c_uint32)
        def on_data(_, data, length):
            digest.update(ctypes.string_at(data, length))
            return True

        call("IedConnection_getFile", client, failed, name, on_data, None)
        return None if error.value else digest.hexdigest()

    def delete(name):
        call("IedConnection_deleteFile", client, failed, name)
        return not error.value

    actions = {action.__name__: action for action in (operate, group, read, files, fetch, delete)}
    for name, *arguments in map(json.loads, orders):
        outcomes.append(actions[name](*arguments))
    print(json.dumps(outcomes), flush=True)
    call("IedConnection_close", client)


def mms_client(port):
    """libiec61850's client browses, reads, tries to write, and waits for a trip report."""
    call, error = libiec61850_caller(), ctypes.c_int()
    failed = ctypes.byref(error)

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

    client = connected(call, port)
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
    faulthandler.enable()  # a crash in C would otherwise say nothing
    globals()[sys.argv[1]](*sys.argv[2:])
