"""Other people's equipment. The expected figures are those published with the data."""

import numpy as np
import pytest

from ied.commission.inspection import inspect
from ied.relay.bay import join_samples
from ied.replay import replay
from ied.settings import Settings
from processbus.comtrade import read_record
from tests.support import ABB, IED, OMICRON, fed_by, first_trips, run, shared

OMICRON_ID, FAULT_S = "AA1J1Q01A1MU0102", 3998 / 4000
BACKUPS_OFF = {"distance": None, "overcurrent": [], "overflux": None}


def replayed(name, **data):
    blocks = []
    result = replay(Settings.model_validate(data), shared(name), watch=lambda _, samples: blocks.append(samples))
    return result.as_json(), join_samples(blocks)


def test_captures_give_their_published_figures():
    (omicron,), (abb,) = (inspect(shared(name))["streams"] for name in (OMICRON, ABB))
    keys = ("sv_id", "sample_rate", "samples", "lost", "channels")
    assert [omicron[key] for key in keys] == [OMICRON_ID, 4000, 12000, 0, 8]
    assert [abb[key] for key in (*keys, "smp_synch", "conf_rev")] == ["A1MU0101", 4000, 25609, 0, 8, 1, 100]
    assert abb["rms"][:3] + abb["rms"][4:5] == pytest.approx([507.3, 507.1, 506.7, 400.4e3], rel=2e-4)


def test_omicron_fault_trips_one_side_and_passes_through_two():
    alone = replay(fed_by(OMICRON_ID, sides={"lv": {"in_service": False}}), shared(OMICRON)).as_json()
    assert 0 < alone["trips"][0]["time_s"] - FAULT_S <= first_trips(alone)["differential"] - FAULT_S < 0.03
    sides = {"lv": {"rated_kv": 110, "polarity": "out_of"}}
    through = replay(
        fed_by(OMICRON_ID, transformer={"vector_group": "YNyn0"}, sides=sides, **BACKUPS_OFF), shared(OMICRON)
    ).as_json()
    assert (through["trips"], through["alarms"], through["samples"]) == ([], [], 12000)


@pytest.mark.parametrize("estimator", ["line_model", "fourier", "two_samples", "three_samples"])
def test_omicron_impedance(estimator):
    result = replay(fed_by(OMICRON_ID, distance={"estimator": estimator}), shared(OMICRON)).as_json()
    trip = next(trip for trip in result["trips"] if trip["function"] == "distance")
    assert (trip["resistance_ohm"], trip["reactance_ohm"]) == pytest.approx((0.411, 2.736), rel=0.01)


def test_a_real_merging_units_noise_is_no_turn_fault():
    given = fed_by(
        "A1MU0101",
        rated_mva=600,
        transformer={"vector_group": "YNyn0"},
        sides={"hv": {"rated_kv": 693}, "lv": {"rated_kv": 680, "polarity": "out_of"}},
    )
    result = replay(given, shared(ABB)).as_json()
    assert (result["trips"], result["alarms"], result["samples"]) == ([], [], 25609)


def side(kv, currents, voltages=None, **more):
    return {"rated_kv": kv, "record": {"currents": currents, "voltages": voltages}, **more}


def test_the_field_inrush_does_not_trip():
    sides = {"hv": side(115, ["IA BH", "IB BH", "IC BH"]), "lv": side(11, ["IA HH", "IB HH", "IC HH"])}
    result, samples = replayed(
        "records/kit_inrush.cfg",
        rated_mva=16,
        transformer={"vector_group": "Yd11", "impedance_percent": 10.5},
        sides=sides,
    )
    assert not result["trips"]
    assert np.argmax(samples["decision"]["pickups"] & 1) / 2400 == pytest.approx(0.59, abs=0.01)


def test_our_differential_follows_the_ret670s():
    name = "records/ret670_load_deenergise.cfg"
    sides = {
        "hv": side(220, ["HV IR", "HV IS", "HV IT"], ["HV Bus VR", "HV Bus VS", "HV Bus VT"]),
        "lv": side(66, ["LV IR", "LV IS", "LV IT"]),
    }
    result, samples = replayed(name, rated_mva=200, frequency_hz=60, transformer={"vector_group": "YNd1"}, sides=sides)
    assert not result["trips"]
    record = read_record(shared(name))
    theirs = record.analog[:, [record.find(f"IDL{phase}") for phase in (1, 2, 3)]]
    for end in range(100, 1500, 50):
        fundamental = np.abs(np.exp(-2j * np.pi * np.arange(20) / 20) @ theirs[end - 19 : end + 1]) * np.sqrt(2) / 20
        assert samples["decision"]["differential"][end] * 524.9 == pytest.approx(fundamental, abs=0.3), end


def test_the_motors_saturated_ct_comes_nearer_its_clean_one():
    name = "records/motor_start_two_cts.cfg"
    record = read_record(shared(name))
    first = record.find("Iва")
    channels = [first + 1, first + 2, first + 3]
    # 1 pu is 2.5 secondary amperes, so that the start draws the five or six times rated that motors do.
    _, samples = replayed(name, rated_mva=0.0433, sides={"hv": side(10, channels)})
    span, clean = slice(600, 864), record.analog[:, record.find("Iна")]
    raw, restored = (
        np.sqrt(np.mean((wave[span] - clean[span]) ** 2))
        for wave in (samples["inputs"][:, 0, 0], samples["restored"][:, 0, 0])
    )
    print(raw, restored)
    assert restored < 0.8 * raw


def test_the_line_fault_is_located():
    km = 52.27
    element = {
        "r1_ohm": 0.0422 * km,
        "x1_ohm": 0.3084 * km,
        "r0_ohm": 0.1795 * km,
        "x0_ohm": 0.6269 * km,
        "length_km": km,
        "zones": [{"reactance_ohm": 0.8 * 0.3084 * km}],
    }
    record = {"currents": [33, 34, 35], "voltages": [1, 2, 3], "ct_ratio": 320, "vt_ratio": 2200}
    result, _ = replayed(
        "records/cn220kV_AG_xtz.cfg", rated_mva=600, sides={"hv": {"rated_kv": 220, "record": record}}, distance=element
    )
    print(result["trips"], result["locations"])
    assert [(trip["function"], trip["phases"]) for trip in result["trips"]] == [("distance", "A")] * 2  # it recloses
    assert result["locations"][0]["distance_km"] == pytest.approx(31.4, rel=0.1)


def test_scl_files():
    (siemens,), sel = (inspect(shared(f"scl/danyill_{name}_SV_and_GOOSE.scd"))["streams"] for name in ("tp", "SEL"))
    assert [siemens[key] for key in ("sv_id", "app_id", "vlan_id", "kinds")] == [
        "24576",
        0x6000,
        0x3EF,
        "A" * 8 + "V" * 4,
    ]
    assert len(sel) == 2
    assert {(stream["app_id"], stream["destination"]) for stream in sel} == {(0, sel[0]["destination"])}


@pytest.mark.filterwarnings("ignore:.*are declared")
@pytest.mark.parametrize(
    ("name", "samples", "seconds", "text"),
    [
        ("cn_2013_cff.cff", 186, None, "主变低压侧_Ib"),
        ("cp866_1991.cfg", 1524, 1.269, "Осциллограф"),
        ("ge_c60_nrates0.cfg", 1360, 1.698, "F1-IA"),
        ("pc_ascii_cff.cff", 40, 0.0325, "SMARTSTATION"),
        ("pc_bin_missing.cfg", 5, None, "'missing': 1"),
        ("pc_float32.cff", 301, 3, "test/out1"),
        ("pc_iso8859-1_bin.cfg", 40, None, "Estação"),
        ("pc_sub_char.cfg", 40, None, "IA"),
        ("ritm_2013.cfg", 202, None, "Ia"),
        ("sac_1991_8rates.cfg", 2131, 17.3, "Ia1"),
        ("sepam_rev1997.cfg", 2399, 4, "I1"),
        ("wisp_rev2000.cfg", 5316, 2.21, "UA"),
    ],
)
def test_comtrade_as_devices_write_it(name, samples, seconds, text):
    found = inspect(shared(f"comtrade/{name}"))
    assert found["samples"] == samples
    assert seconds is None or found["duration_s"] == pytest.approx(seconds, rel=0.005)
    assert text in str(found)


@pytest.mark.parametrize("name", ["pc_ascii_cff.cff", "pc_float32.cff", "ritm_2013.cfg"])
def test_values_agree_with_the_comtrade_library(name):
    theirs = pytest.importorskip("comtrade").load(str(shared(f"comtrade/{name}")))
    assert (
        pytest.approx(np.array(theirs.analog), rel=1e-5, abs=1e-5) == read_record(shared(f"comtrade/{name}")).analog.T
    )


@pytest.mark.parametrize(
    "name",
    [
        OMICRON,
        "scl/danyill_tp_SV_and_GOOSE.scd",
        "scl/danyill_SEL_SV_and_GOOSE.scd",
        "records/kit_inrush.cfg",
        "records/cn220kV_AG_xtz.cfg",
    ],
)
def test_init_drafts_settings_that_work(name, tmp_path):
    run(*IED, "init", shared(name), "-o", tmp_path / "bay.toml")
    run(*IED, *(["check"] if name.endswith("scd") else ["replay", shared(name)]), "--config", tmp_path / "bay.toml")
