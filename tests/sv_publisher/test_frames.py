"""The merging units on the wire, as tshark reads them."""

import pytest

from sv_publisher.export import scenario_frames, write_capture
from sv_publisher.scenario import Scenario
from tests.support import run, tool, tshark


def captured(folder, *changes, **more):
    streams = [stream.model_dump() | own for stream, own in zip(Scenario().streams, changes, strict=True)]
    write_capture(folder / "bus.pcap", scenario_frames(Scenario(streams=streams, duration_s=0.2, **more)))
    return folder / "bus.pcap"


@pytest.mark.parametrize(("kind", "field"), [("prp", "prp.trailer.prp_sequence_nr"), ("hsr", "hsr.sequence_nr")])
@pytest.mark.parametrize("rates", [[(4000, 1), (4000, 1)], [(4800, 1), (4800, 2)], [(4800, 1), (12800, 8)]])
def test_one_source_numbers_all_its_frames_in_a_row(kind, field, rates, tmp_path):
    path = captured(tmp_path, *({"redundancy": kind, "sample_rate": r, "asdus_per_frame": n} for r, n in rates))
    numbers = run(tool("tshark"), "-r", path, "--enable-protocol", "prp", "-T", "fields", "-e", field).stdout.split()
    frames = sum(rate // asdus for rate, asdus in rates) // 5
    assert [int(number) for number in numbers] == [number // 2 for number in range(2 * frames)]


@pytest.mark.parametrize(("chosen", "sent"), [({}, 1), ({"invalid_validity": 2}, 2)])
def test_invalid_is_sent_as_chosen(chosen, sent, tmp_path):
    path = captured(tmp_path, chosen, chosen, impairments=[{"kind": "invalid"}])
    assert int(tshark(path, "sv.meas_quality.validity")[0][0].split(",")[0], 0) == sent
