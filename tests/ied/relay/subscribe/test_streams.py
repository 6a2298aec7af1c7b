"""Merging units and networks that misbehave."""

import numpy as np
import pytest

from ied.commission.inspection import inspect_traffic
from ied.replay import replay
from processbus import goose
from processbus.ethernet import NS, Batch
from processbus.links.capture import read_capture
from sv_publisher.export import scenario_frames, write_capture
from sv_publisher.scenario import Scenario
from tests.support import assert_tshark_is_content, fault, first_trips, kinds, relay, settings, tshark

HV, LV = "T1_HV_MU01", "T1_LV_MU01"
RATES = [(4000, 1), (4000, 5), (4800, 1), (4800, 2), (5760, 1), (12800, 8), (14400, 6), (15360, 8)]
TURNS = {"kind": "turn_fault", "at_s": 0.5, "turns": 2}


def sent(hv=None, lv=None):
    return [stream.model_dump() | (changes or {}) for stream, changes in zip(Scenario().streams, (hv, lv), strict=True)]


def subscribed(hv=None, lv=None):
    return [stream.model_dump() | (changes or {}) for stream, changes in zip(settings().streams, (hv, lv), strict=True)]


def frames_of(**scenario):
    return [frame for batch in scenario_frames(Scenario.model_validate(scenario)) for frame in batch]


@pytest.mark.parametrize("hz", [50, 60])
@pytest.mark.parametrize(
    ("hv", "lv"),
    [*zip(RATES, RATES, strict=True), ((4000, 1), (14400, 6)), ((15360, 8), (4800, 2)), ((4800, 1), (4000, 1))],
)
def test_every_rate(hz, hv, lv):
    streams = sent(*({"sample_rate": rate, "asdus_per_frame": asdus} for rate, asdus in (hv, lv)))
    given = settings(frequency_hz=hz, streams=subscribed({"sample_rate": hv[0]}, {"sample_rate": lv[0]}))
    bay = {"nominal_hz": hz, "streams": streams, "duration_s": 0.7}
    for events, function, within_s in (
        ([TURNS], "turn_fault", 0.04),
        ([fault("lv_terminal", "AB")], "differential", 0.01),
    ):
        result = relay(bay | {"events": events}, given)
        assert 0.5 < result["trips"][0]["time_s"] <= first_trips(result)[function] <= 0.5 + within_s
        assert (result["alarms"], result["samples"]) == ([], pytest.approx(0.7 * given.sample_rate, abs=8))
    weak = {"ct": {"core": "two_slope", "limit_factor": 10, "remanence": (0.6, -0.6, 0)}}
    assert not relay(bay | {"lv": weak, "events": [fault("lv_bus", "ABC", cleared_after_s=0.1)]}, given)["trips"]
    found = inspect_traffic("", scenario_frames(Scenario.model_validate(bay)))["streams"]
    assert {(s["sample_rate"], s["asdus_per_frame"], s["lost"], s["frequency_hz"]) for s in found} == {
        (*hv, 0, hz),
        (*lv, 0, hz),
    }


def test_any_layout_and_scale_with_voltages_from_another_stream():
    currents = {
        "channels": ["zero", "lv.ic", "lv.ib", "lv.ia", "hv.ia", "hv.ib", "hv.ic", *["zero"] * 5],
        "amperes_per_count": 0.01,
    }
    voltages = {
        "channels": ["hv.vc", "hv.vb", "hv.va"],
        "volts_per_count": 0.1,
        "sv_id": "24576",
        "conf_rev": 0,
        "app_id": 0x4000,
        "destination": "00:11:22:33:44:55",
    }
    sides = {
        "hv": {"currents": [5, 6, 7], "voltages": [3, 2, 1], "voltage_stream": "24576"},
        "lv": {"stream": HV, "currents": [4, 3, 2], "voltages": []},
    }
    given = settings(
        streams=[{"sv_id": HV, "amperes_per_count": 0.01}, {"sv_id": "24576", "volts_per_count": 0.1}], sides=sides
    )
    result = relay({"streams": sent(currents, voltages), "events": [fault()]}, given)
    assert (result["alarms"], first_trips(result)["model"]) == ([], pytest.approx(0.504, abs=0.003))


@pytest.mark.parametrize("redundancy", ["prp", "hsr"])
def test_redundant_copies_are_dropped_and_hide_loss(redundancy, tmp_path):
    streams = sent(*[{"redundancy": redundancy, "vlan_id": 7}] * 2)
    lossy = {"streams": streams, "events": [TURNS], "impairments": [{"kind": "loss", "share": 0.005}]}
    assert relay(lossy)["trips"] == relay({"events": [TURNS]})["trips"]
    write_capture(tmp_path / "copies.pcap", scenario_frames(Scenario(streams=streams, duration_s=0.05)))
    assert [s["duplicates"] for s in inspect_traffic("", read_capture(tmp_path / "copies.pcap"))["streams"]] == [
        200,
        200,
    ]
    assert_tshark_is_content(tmp_path / "copies.pcap")


LASTING = [
    ({"kind": "loss", "share": 0.02}, "sample_loss"),
    ({"kind": "loss", "share": 0.5}, "stream_lost"),
    ({"kind": "outage"}, "stream_lost"),
    ({"kind": "outage", "duration_s": 1.0}, "stream_lost"),
    ({"kind": "delay", "delay_s": 0.01}, None),
    ({"kind": "reorder", "share": 0.3, "delay_s": 0.002}, None),
    ({"kind": "duplicate", "share": 0.5}, None),
    ({"kind": "malformed", "share": 0.01}, "sample_loss"),
    ({"kind": "invalid"}, "invalid_quality"),
    ({"kind": "invalid", "channels": ["hv.ib", "lv.ic"]}, "invalid_quality"),
    ({"kind": "test"}, "test_data"),
    ({"kind": "simulated"}, None),
    ({"kind": "sync_loss", "delay_s": 0.0}, "sync_lost"),
    ({"kind": "sync_loss", "delay_s": 0.005}, "sync_lost"),
    ({"kind": "conf_rev"}, "conf_rev_mismatch"),
    ({"kind": "second_publisher"}, "two_publishers"),
    ({"kind": "restart", "duration_s": 0.2}, "stream_lost"),
]


@pytest.mark.parametrize(
    ("impairment", "alarm", "stream"),
    [(*row, stream) for row in LASTING for stream in (HV, LV, None)]
    + [({"kind": "delay", "delay_s": 0.05}, "stream_late", LV)],
)
def test_a_stream_fault_never_trips_is_named_and_protection_returns(impairment, alarm, stream):
    impairment = {"at_s": 0.4, "duration_s": 0.4, "stream": stream} | impairment
    good_s = (
        0.4 + impairment["duration_s"] * (2 if impairment["kind"] == "restart" else 1) + impairment.get("delay_s", 0)
    )
    bay = {
        "load_pu": 1,
        "impairments": [impairment],
        "events": [fault("lv_terminal", "BC", good_s + 0.1, resistance_ohm=5)],
    }
    result = relay(bay | {"duration_s": good_s + 0.2})
    assert 0.1 < result["trips"][0]["time_s"] - good_s <= 0.12
    assert alarm in kinds(result) if alarm else not result["alarms"]


@pytest.mark.parametrize("replaced", [[HV], [LV], [HV, LV]])
def test_a_merging_unit_that_is_replaced_is_no_second_publisher(replaced, tmp_path):
    def swapped(time_ns, frame):
        is_new = time_ns > 0.6 * NS and any(name.encode() in frame for name in replaced)
        return time_ns, frame[:6] + bytes.fromhex("02000000beef") + frame[12:] if is_new else frame

    outages = [{"kind": "outage", "at_s": 0.3, "duration_s": 0.4, "stream": name} for name in replaced]
    frames = [swapped(*frame) for frame in frames_of(duration_s=1.0, impairments=outages)]
    batch = Batch(len(frames))
    for frame in frames:
        batch.append(*frame)
    write_capture(tmp_path / "swap.pcap", [batch])
    assert {alarm.name for alarm in replay(settings(), tmp_path / "swap.pcap").of("alarm")} == {"stream_lost"}


def test_steady_light_loss_does_not_blind_the_relay():
    for seed in range(10):
        result = relay(
            {"seed": seed, "impairments": [{"kind": "loss", "share": 0.02}], "events": [TURNS], "duration_s": 0.6}
        )
        assert 0.5 < result["trips"][0]["time_s"] < 0.54


def test_one_lost_sample_is_bridged_in_silence():
    frames = frames_of(events=[TURNS])
    whole, lacking = (
        replay(settings(), [Batch.of(some)]).as_json() for some in (frames, frames[:3901] + frames[3902:])
    )
    assert (first_trips(lacking), lacking["alarms"], lacking["samples"]) == (first_trips(whole), [], 4000)


def test_invalid_voltages_block_only_what_needs_them():
    bad = {"kind": "invalid", "channels": ["hv.va"]}
    result = relay({"impairments": [bad], "events": [fault("lv_terminal", "AB")], "duration_s": 1.6})
    assert {"differential", "overcurrent"} <= first_trips(result).keys()
    assert not {"model", "distance"} & first_trips(result).keys()
    assert "hv.va" in result["alarms"][0]["detail"]


@pytest.mark.parametrize(
    ("accept", "synchs", "protects"),
    [
        ("global", (2, 2), True),
        ("global", (1, 1), False),
        ("local", (1, 1), True),
        ("local", (1, 0xFF), True),
        ("global", (0xFF, 0xFF), False),
        ("local", (5, 6), False),
        ("local", (2, 1), False),
        ("local", (0, 0), False),
        ("any", (0, 2), True),
    ],
)
def test_accepted_sync(accept, synchs, protects):
    result = relay(
        {"streams": sent(*({"smp_synch": synch} for synch in synchs)), "events": [TURNS]}, settings(accept_sync=accept)
    )
    assert bool(result["trips"]) == protects
    assert protects or f'accept_sync = "{accept}"' in result["alarms"][0]["detail"]


def test_a_clock_that_slips_during_an_outage_does_not_trip_even_if_sync_is_ignored():
    impairments = [
        {"kind": "outage", "at_s": 0.4, "duration_s": 0.1, "stream": LV},
        {"kind": "sync_loss", "at_s": 0.45, "delay_s": 0.004, "stream": LV},
    ]
    result = relay({"impairments": impairments, "duration_s": 1.5}, settings(accept_sync="any"))
    assert not result["trips"]
    assert "out_of_step" in kinds(result)


@pytest.mark.parametrize(("really", "set_to"), [(4800, 4000), (4000, 4800)])
def test_a_wrong_sample_rate_is_named_and_does_not_trip(really, set_to):
    result = relay(
        {"streams": sent(None, {"sample_rate": really}), "duration_s": 2.5},
        settings(streams=subscribed(None, {"sample_rate": set_to})),
    )
    assert not result["trips"]
    assert any(f"runs at {really}" in alarm["detail"] for alarm in result["alarms"])


@pytest.mark.parametrize(
    ("sent_as", "named"),
    [
        ({"sv_id": "T1_LV_MU02"}, "sv_id is 'T1_LV_MU02'"),
        ({"app_id": 0x4002}, "app_id is 0x4002, not 0x4001"),
        ({"destination": "01:0C:CD:04:00:09"}, "destination is 01:0C:CD:04:00:09"),
        ({"vlan_id": 8}, "vlan_id is 8, not 7"),
        ({"simulated": True}, "simulation bit"),
        ({"channels": ["lv.ia", "lv.ib"]}, "only 2 channels"),
    ],
)
def test_an_absent_stream_is_explained_by_the_closest_one(sent_as, named):
    result = relay(
        {"streams": sent(None, sent_as), "duration_s": 0.3}, settings(streams=subscribed(None, {"vlan_id": 7}))
    )
    assert not result["trips"]
    assert named in result["alarms"][0]["detail"]


def trip_messages(scenario, given, folder):
    replay(given, scenario_frames(Scenario.model_validate(scenario)), goose=folder / "out.pcap")
    assert_tshark_is_content(folder / "out.pcap")
    return [
        message
        for batch in read_capture(folder / "out.pcap")
        for _, frame in batch
        if (message := goose.decode(frame)).values[0]
    ]


def test_test_and_simulated_data_never_make_a_real_trip(tmp_path):
    simulated, marked = (
        {"impairments": [{"kind": "simulated", "at_s": 0.3, "stream": HV}]},
        {"impairments": [{"kind": "test", "stream": HV}]},
    )
    assert not trip_messages(simulated, settings(), tmp_path) + trip_messages(marked, settings(), tmp_path)
    assert {
        (m.simulation, m.header.simulated, m.values[1].test)
        for m in trip_messages(simulated, settings(simulation=True), tmp_path)
    } == {(True, True, True)}
    assert {m.values[1].test for m in trip_messages(marked, settings(mode="test"), tmp_path)} == {True}
    assert not trip_messages(marked, settings(mode="test_blocked"), tmp_path)
    assert {
        (m.simulation, m.values[1].test)
        for m in trip_messages({"events": [TURNS]}, settings(simulation=True), tmp_path)
    } == {(False, False)}


def test_goose_pulse_quality_and_order(tmp_path):
    scenario = Scenario(events=[TURNS], impairments=[{"kind": "outage", "at_s": 0.8, "stream": LV}])
    replay(settings(breaker_failure=None), scenario_frames(scenario), goose=tmp_path / "out.pcap")
    messages = [goose.decode(frame) for batch in read_capture(tmp_path / "out.pcap") for _, frame in batch]
    changes = [message for message in messages if message.sq_num == 0]
    assert [message.st_num for message in changes] == list(range(1, len(changes) + 1))
    tripped = next(at for at, message in enumerate(changes) if message.values[0])
    # trip, phases A B C, then the functions in their documented order, then the alarm
    assert changes[tripped].values[::2] == (True, False, True, False, False, False, False, True, *[False] * 7)
    assert changes[tripped + 1].time_ns - changes[tripped].time_ns == pytest.approx(0.15e9, abs=1e6)
    assert changes[0].values[1].invalid and not changes[tripped].values[1].invalid
    assert messages[-1].values[1].invalid and messages[-1].values[-2] and not messages[-1].values[21].invalid


def test_batching_and_arrival_times_change_no_decision():
    frames = frames_of(events=[TURNS], duration_s=0.6)
    expected = replay(settings(), [Batch.of(frames)]).as_json()["trips"]
    stalled = [(max(time_ns, 590_000_000) if time_ns > 440_000_000 else time_ns, frame) for time_ns, frame in frames]
    bursts = [(time_ns // 2_700_000 * 2_700_000, frame) for time_ns, frame in frames]
    for batches in (
        [Batch.of([frame]) for frame in frames],
        [Batch.of(stalled)],
        [Batch.of(bursts)],
        [Batch.of((0, frame) for _, frame in frames)],
    ):
        result = replay(settings(), batches).as_json()
        assert (result["trips"], result["alarms"]) == (expected, [])


@pytest.mark.parametrize("step_s", [-3600, -0.3, 0.3, 3600])
def test_a_step_of_the_capturing_clock_does_not_trip(step_s):
    frames = [
        (10**13 + t + round(step_s * 1e9) * (t > 3e8), frame)
        for t, frame in frames_of(events=[fault()], duration_s=0.6)
    ]
    result = replay(settings(), [Batch.of(frames)]).as_json()
    assert result["trips"][0]["time_s"] - result["samples"] / 4000 == pytest.approx(-0.097, abs=0.003)


def test_a_malformed_frame_is_counted_and_the_next_is_handled():
    frames = frames_of(events=[TURNS])
    junk = [(frames[100][0], frames[100][1][:length]) for length in (20, 40, 90)]
    result = replay(settings(), [Batch.of(frames[:100] + junk + frames[100:])]).as_json()
    assert (result["malformed_frames"], result["samples"], len(result["trips"]), result["alarms"]) == (3, 4000, 2, [])


def test_inspect_counts_a_silent_second_as_lost():
    impairments = [{"kind": "outage", "at_s": 0.5, "duration_s": 1, "stream": LV}, {"kind": "reorder", "share": 0.2}]
    found = inspect_traffic("", scenario_frames(Scenario(duration_s=2.2, impairments=impairments)))["streams"]
    assert np.array([stream["lost"] for stream in found]) == pytest.approx([0, 4000], abs=8)
    assert inspect_traffic("", [Batch.of(frames_of(duration_s=0.01)[:6])])["streams"][0]["sample_rate"] is None


ONE_CLOCK, ANOTHER = "00-1B-19-FF-FE-00-00-01", "EC-46-70-FF-FE-00-00-02"


@pytest.mark.parametrize(
    ("synch", "clocks", "protects"),
    [
        (1, (ONE_CLOCK, ANOTHER), False),
        (1, (ANOTHER, ANOTHER), True),
        (1, (None, ANOTHER), True),
        (2, (ONE_CLOCK, ANOTHER), True),
    ],
)
def test_local_clocks_must_be_the_same_one(synch, clocks, protects, tmp_path):
    scenario = Scenario(streams=sent(*({"smp_synch": synch, "gm_identity": one} for one in clocks)), events=[TURNS])
    result = relay(scenario)
    assert bool(result["trips"]) == protects
    assert protects or f"{LV}: its gmIdentity {ANOTHER}" in result["alarms"][0]["detail"]
    write_capture(tmp_path / "bus.pcap", scenario_frames(scenario, 0.01))
    assert tshark(tmp_path / "bus.pcap", "sv.gmidentity", where="sv.appid == 0x4001")[0] == ["0xec4670fffe000002"]


@pytest.mark.parametrize("paused_at_s", [0.3, 1.2])
@pytest.mark.parametrize("speed", [1.2, 1.44, 3.2, 3.6, 3.84])
def test_a_late_burst_is_no_wrong_rate(speed, paused_at_s):
    """Each speed makes 4000 samples a second arrive at another standard rate."""
    pause = round(paused_at_s * NS)
    frames = [
        (time_ns if time_ns < pause else max(time_ns, pause + NS // 2 + round((time_ns - pause) / speed)), frame)
        for time_ns, frame in frames_of(events=[TURNS | {"at_s": paused_at_s + 0.65}], duration_s=paused_at_s + 0.8)
    ]
    result = replay(settings(), [Batch.of(frames)]).as_json()
    assert "wrong_sample_rate" not in kinds(result)
    assert "turn_fault" in first_trips(result)


@pytest.mark.parametrize(
    ("seconds", "frames_per_s", "rate"),
    [(1, 100, 4000), (1.5, 100, 4000), (1, 3000, 4000), (0.3, 100, None), (1, 1, 4000)],
)
def test_the_counter_tells_a_slow_senders_rate(seconds, frames_per_s, rate):
    frames = frames_of(streams=sent()[:1], duration_s=seconds)
    slow = Batch.of((number * NS // frames_per_s, frame) for number, (_, frame) in enumerate(frames))
    (stream,) = inspect_traffic("", [slow])["streams"]
    assert (stream["sample_rate"], stream["samples"], stream["lost"]) == (rate, 4000 * seconds, 0)


def test_a_backups_trip_is_valid_in_every_phase_while_the_differential_is_blind(tmp_path):
    scenario = Scenario(events=[fault()], impairments=[{"kind": "outage", "stream": LV}], duration_s=1.3)
    assert replay(settings(), scenario_frames(scenario), goose=tmp_path / "out.pcap").of("trip")
    messages = [goose.decode(frame).values for batch in read_capture(tmp_path / "out.pcap") for _, frame in batch]
    assert {(values[0], *(q.invalid for q in values[1:8:2])) for values in messages} == {
        (False, True, True, True, True),
        (True, False, False, False, False),
    }
