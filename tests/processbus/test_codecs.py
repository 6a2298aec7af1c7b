"""SV and GOOSE on the wire, against bytes written out by hand, Scapy, open61850 and tshark."""

import numpy as np
import open61850.goose
import open61850.sv
import pytest
from scapy.layers.l2 import Ether

from ied.relay.publish import publisher
from ied.relay.publish.publisher import Outbox, Publisher
from processbus import ber, goose, sv
from processbus.ethernet import SV, Header
from processbus.links.capture import read_capture
from processbus.scapy_layers import GoosePdu, SavAsdu
from tests.support import ABB, OMICRON, assert_tshark_is_content, settings, shared, tshark

HEADER = Header(0x010CCD040001, 0x020000000002, 0x4000)
VALUES = "ffffffff 00000000 00000102 00002000"
ASDU = f"8002 4d55 8202 0f9f 8304 00000001 8501 02 8710 {VALUES}"


def frame_of(*asdus, count=None):
    sequence = b"".join(ber.element(0x30, bytes.fromhex(asdu)) for asdu in asdus)
    return HEADER.wrap(SV, ber.element(0x60, ber.integer(0x80, count or len(asdus)) + ber.element(0xA2, sequence)))


def decoded(frame):
    buffer, message = np.frombuffer(frame, np.uint8).copy(), sv.Message.new()
    count = sv.decode(buffer, 0, len(frame), message)
    if count <= 0:
        return count
    return [
        (frame[a.id_start : a.id_end], a.smp_cnt, [sv.read_channel(buffer, a, c) for c in range(a.channels)])
        for a in message.asdus[:count]
    ]


PLAIN = frame_of(ASDU)
EXPECTED = (b"MU", 3999, [(-1, 0), (258, 0x2000)])
AS_DEVICES_SEND = {
    "plain": PLAIN,
    "vlan": PLAIN[:12] + bytes.fromhex("8100 83ef") + PLAIN[12:],
    "hsr": PLAIN[:12] + bytes.fromhex("892f 0040 0007") + PLAIN[12:],
    "prp trailer, padding and fcs": PLAIN + bytes.fromhex("0000 0007 a040 88fb deadbeef"),
    "wrong header length": PLAIN[:16] + bytes.fromhex("0009") + PLAIN[18:],
    "long-form length": frame_of(ASDU.replace("8710", "878110")),
    "every optional field": frame_of(
        f"8002 4d55 8102 6473 8202 0f9f 8304 00000000 8408 {'00' * 8} 8501 ff 8602 0050 8710 {VALUES} 8802 0000 "
        f"8908 {'11' * 8}"
    ),
}


@pytest.mark.parametrize("name", AS_DEVICES_SEND)
def test_sv_is_read_as_devices_send_it(name):
    assert decoded(AS_DEVICES_SEND[name]) == [EXPECTED]


def test_sv_encoder_gives_the_exact_bytes():
    rows = sv.Encoder(HEADER, "MU").encode(np.array([3999]), np.array([[-1, 258]]), np.array([[0, 0x2000]]))
    assert rows[0].tobytes() == PLAIN


def test_bad_sv_frames_are_named():
    assert decoded(frame_of(*[ASDU] * 5)) == [EXPECTED] * 5
    assert {decoded(PLAIN[:length]) for length in range(14, len(PLAIN))} == {sv.MALFORMED}
    assert decoded(frame_of(ASDU, count=2)) == sv.MALFORMED
    assert decoded(HEADER.wrap(SV, bytes.fromhex("8003 010203"))) == sv.OLD_9_1


def test_scapy_and_open61850_read_our_sv(fault_capture):
    frame = next(read_capture(fault_capture))[10][1]
    ((sv_id, smp_cnt, channels),) = decoded(frame)
    layer = Ether(frame)[SavAsdu]
    assert (layer.svID.val, layer.channels()) == (sv_id, channels)
    assert bytes(Ether(frame)) == frame
    assert open61850.sv.decode_sv_frame(frame)[1].asdus[0].smp_cnt == smp_cnt == 5
    assert_tshark_is_content(fault_capture)


@pytest.mark.parametrize("name", [OMICRON, ABB])
def test_real_captures_match_tshark_sample_for_sample(name):
    ours = [sample for batch in read_capture(shared(name)) for _, frame in batch for sample in decoded(frame) or ()]
    theirs = tshark(shared(name), "sv.smpCnt", "sv.meas_value", where="sv")
    assert [[str(count), ",".join(str(value) for value, _ in channels)] for _, count, channels in ours] == theirs


@pytest.mark.parametrize(
    ("value", "octets"), [(0, "00"), (127, "7f"), (128, "0080"), (-128, "80"), (2**32 - 1, "00ffffffff")]
)
def test_integers_are_minimal_and_signed(value, octets):
    assert ber.integer(0x85, value)[2:].hex() == octets


def published(state, *calls):
    outbox = Outbox.new()
    for states, now_ms in calls:
        publisher.publish(state, states, 0b10, False, 10**18 + round(now_ms * 1e6), outbox)
    return [outbox.buffer[frame.start : frame.end].tobytes() for frame in outbox.frames[: outbox.count]]


def control_block(**goose_settings):
    state = Publisher.new()
    given = settings(goose=goose_settings)
    publisher.configure(state, given, given.goose, 0x020000000001)
    return state


@pytest.mark.parametrize("st_num", [0, 127, 255, 2**31 - 1, 2**32 - 1])
def test_compiled_goose_is_what_three_decoders_expect(st_num):
    state = control_block(vlan_id=5)
    state.st_num = st_num
    (frame,) = published(state, (1, 0))
    message, expected = goose.decode(frame), st_num + 1 if st_num < 2**32 - 1 else 1
    assert ber.integer(0x85, expected) + bytes.fromhex("860100") in frame
    assert bytes.fromhex("830101 8403030000 830100 8403034000") in frame
    assert goose.encode(message) == frame
    assert Ether(frame)[GoosePdu].stNum.val == open61850.goose.decode_goose_frame(frame)[1].st_num == expected


def test_repeats_double_up_to_the_heartbeat():
    state, sent_ms = control_block(), []
    for now_ms in range(4000):
        sent_ms += [(now_ms, goose.decode(frame)) for frame in published(state, (0, now_ms))] if now_ms % 2 == 0 else []
    gaps = np.diff([now_ms for now_ms, _ in sent_ms])
    assert list(gaps) == [2, 4, 8, 16, 32, 64, 128, 256, 512, 1000, 1000]
    assert [message.sq_num for _, message in sent_ms] == list(range(12))
    assert {(message.st_num, message.time_ns) for _, message in sent_ms} == {(1, 10**18)}
    assert [message.time_allowed_to_live_ms for _, message in sent_ms[:-1]] == list(3 * gaps)


def test_a_trip_lasts_on_the_wire_even_when_samples_catch_up():
    states = [goose.decode(frame) for frame in published(control_block(), (0, 0), (1, 1), (0, 2), (0, 150), (0, 151))]
    assert [(message.st_num, message.values[0]) for message in states] == [(1, False), (2, True), (2, True), (3, False)]


def test_goose_subscriber_rules():
    def message(st_num):
        return goose.Goose(HEADER, "ref", "set", (True,), time_allowed_to_live_ms=10, st_num=st_num, sq_num=3)

    subscription = goose.Subscription()
    assert [subscription.accept(message(n), 0) for n in (2**32 - 1, 1, 5, 4)] == [True, True, True, False]
    assert not subscription.alive(11_000_000)
    assert subscription.accept(message(1), 11_000_000)
