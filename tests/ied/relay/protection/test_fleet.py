"""Security and sensitivity on other transformers, with nothing but the nameplate set."""

import numpy as np
import pytest

from ied.replay import replay
from ied.settings import load_settings
from ied.study import campaign, fleet
from ied.study.cases import CLASSES, GROUPS
from tests.support import balanced, inject, operated, settings, shared

SITE, DRAWN = GROUPS["site"], campaign.Conditions()
FLOATING_STAR = fleet.KINDS["small"]._replace(vector_groups=("Yzn5",))
# Under load, fed from the LV side, behind a CT's tail, cancelled, or with only one gap before the CTs saturate.
HIDDEN = 1, 2, 29, 62, 72, 73, 112, 117, 262, 40, 64, 148, 210, 249, 253


@pytest.mark.parametrize("name", [name for name in SITE if not CLASSES[name].faulty])
def test_healthy_cases_hold_without_an_alarm(name):
    for seed in range(3):
        result = campaign.run_case(None, DRAWN, name, seed)
        assert (result.times_s, result.alarms) == ({}, ()), seed


@pytest.mark.parametrize("name", [name for name in SITE if CLASSES[name].faulty and name != "faint_turns"])
def test_faults_are_found_even_if_they_must_outwait_an_inrush(name):
    conditions = campaign.Conditions(run_on_s=2 if name == "turns_from_energising" else 0)
    for seed in range(4):
        given = fleet.draw_settings(name, seed)
        longer = conditions.scenario(given, name, seed)
        assert min(campaign.trip_times(longer, campaign.run_scenario(given, longer)).values()) > 0, seed


@pytest.mark.parametrize("seed", [4_000_004, 4_000_007, 4_000_008, 4_000_009, *(6_000_000 + n for n in HIDDEN)])
def test_turns_that_were_shorted_on_energising_show_between_the_pulses(seed):
    assert campaign.run_case(None, DRAWN, "turns_from_energising", seed).trip_s < 0.5


@pytest.mark.parametrize(
    "seed",
    [
        *(170_000_043, 170_000_234, 170_000_248, 170_000_840),  # each side's CT saturates, but outside the stretch
        *(170_000_034, 170_000_198),  # the no-load current was learnt as ratio
    ],
)
def test_turns_show_while_the_cts_of_both_sides_are_true(seed):
    assert campaign.run_case(None, DRAWN, "turns_in_external_fault", seed).trip_s < 0.04


@pytest.mark.parametrize("seed", [76_000_000 + n for n in (185, 274, 292, 378, 470)])
def test_a_current_that_lacks_the_shape_of_a_cts_flux_is_a_fault_whatever_the_tail(seed):
    assert campaign.run_case(None, DRAWN, "turns_from_energising", seed).verdict == "correct"


@pytest.mark.parametrize("seed", [76_000_000 + n for n in (35, 68, 184)])
def test_a_current_that_stays_as_it_is_outlasts_a_cts_error(seed):
    assert campaign.run_case(None, DRAWN, "turns_after_through_fault", seed).verdict == "correct"


@pytest.mark.parametrize("seed", [99_300_000 + n for n in (76, 187, 458)])
def test_a_cts_error_that_has_cancelled_the_turns_current_does_not_hide_them_for_seconds(seed):
    assert campaign.run_case(None, DRAWN, "turns_from_energising", seed).trip_s < 1


def test_three_cts_tails_that_cancel_as_zero_sequence_still_raise_the_limit_in_a_gap():
    assert campaign.run_case(None, DRAWN, "energising_high_remanence", 100_000_870).verdict == "correct"


def test_a_steady_current_below_the_floor_of_a_single_gap_trips_before_it_is_learnt():
    assert campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, "turns_from_energising", 78_000_645).trip_s < 1


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("arcing_turns", (23, 121, 161, 248, 327)),  # unequal half-waves, through CTs that nothing has stressed
        ("sudden_turns", (57, 89, 401, 440, 464)),  # inductive, and so with an offset
        ("turns_under_furnace", (36, 88, 298, 444)),  # the furnace moves the other cores too
    ],
)
def test_small_faults_that_are_not_clean_trip_in_time_beside_two_breakers(name, seeds):
    for seed in seeds:
        result = campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, name, 76_000_000 + seed)
        assert result.verdict == "correct", seed


@pytest.mark.parametrize("seed", [6_000_279, 6_000_295, *(12_000_000 + n for n in (20, 83, 118, 119, 292, 310))])
def test_a_sinusoid_in_one_core_shows_through_an_inrush(seed):
    assert campaign.run_case(None, DRAWN, "closing_onto_turns", seed).verdict == "correct"


@pytest.mark.parametrize(
    "seed", [*(6_000_000 + n for n in (15, 41, 126, 212, 231)), 12_000_011, 12_000_129, 70_000_027]
)
def test_a_large_fault_shows_between_larger_pulses(seed):
    assert campaign.run_case(None, DRAWN, "closing_onto_turns", seed).verdict == "correct"


@pytest.mark.parametrize("seed", [140_000_000 + n for n in (95, 379, 864, 926, 950, 1102, 1316, 1435, 1439)])
def test_closing_onto_a_terminal_fault_trips_in_time_though_its_offset_saturates_the_cts(seed):
    assert campaign.run_case(None, DRAWN, "closing_onto_terminal_fault", seed).verdict == "correct"


@pytest.mark.parametrize("seed", [50_000_065, 51_000_036, 51_000_544])
def test_a_crest_that_another_cores_pulse_flattens_is_no_pause(seed):
    assert campaign.run_case(None, DRAWN, "closing_onto_turns", seed).trip_s < 0.04


@pytest.mark.parametrize("seed", [18_000_029, 18_000_123, 18_000_251, 6_000_027])
def test_one_gap_is_enough_before_the_cts_saturate(seed):
    assert campaign.run_case(None, DRAWN, "closing_onto_turns", seed).trip_s < 0.08  # sooner than five gaps


@pytest.mark.parametrize("seed", [6_000_011, 6_000_056, 6_000_085, 6_000_093, 6_000_095, 6_000_124, 6_000_164])
def test_turns_that_joined_a_fault_outside_show_through_saturated_cts(seed):
    assert campaign.run_case(None, DRAWN, "turns_in_external_fault", seed).trip_s < 0.04


@pytest.mark.parametrize("seed", [76_000_000 + n for n in (82, 92, 145, 209, 424, 461)])
def test_turns_show_between_the_pulses_of_two_breakers_cts(seed):
    assert campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, "turns_in_external_fault", seed).trip_s <= 0.04


@pytest.mark.parametrize(
    "seed",
    [
        *(50_000_342, 50_000_411, 6_000_002, 6_000_006, 6_000_055),
        *(6_000_092, 6_000_218, 6_000_369),  # a floating star, whose other cores the fault overfluxes
        *(140_000_186, 140_000_442, 140_000_635, 140_001_615),  # no VTs, and a load that comes back unbalanced
    ],
)
def test_turns_that_joined_a_fault_outside_trip_as_soon_as_the_load_is_back(seed):
    assert campaign.run_case(None, DRAWN, "turns_in_external_fault", seed).verdict == "correct"


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("energising", [524, 1229]),  # a sharp core's tail
        ("energising_high_remanence", [196, 434, 555, 1026, 2442, 2497]),  # tails, lost load, and a very short gap
        ("energising_with_cable", [267, 753]),
        ("parallel_energising", [49, 1002, 1031, 1167]),  # a current that comes as the CTs saturate
        ("downstream_energising", [277, 384, 598, 712]),
        ("bus_fault_high_remanence", [214, 943, 958]),  # a CT lets its flux go
        ("earth_fault_with_cable", [17_000_156]),  # and its tail cancels another CT's
        ("reclosing", [284, 1084, 1771, 1810]),  # a voltage at the alarm's level; two cores that saturate by turns
        ("switching_off", [392, 1079]),  # magnetising current from the LV side is no load that a CT has lost
        ("earth_fault_with_cable", [139, 1128]),
        ("energising_high_remanence", [8_000_145, 8_001_085]),  # a sharp core loses the load from the first gap on
        ("energising_high_remanence", [9_000_097]),  # lost load looks like negative sequence that both sides feed
        ("parallel_energising", [9_000_262]),
        ("parallel_energising", [1326, 9_000_429]),  # one more CT saturates; and two lose all of the load
        ("energising_high_remanence", [9_000_109, 10_007_323]),  # the tails of an earlier, larger pulse
        ("energising_high_remanence", [9_000_936, 10_407_672]),  # under load
        ("bus_fault", [9_001_217]),
        ("bus_fault_high_remanence", [10_001_723]),  # zero sequence through unlike CTs
        ("reclosing", [10_007_947]),  # and through a saturated one
        ("energising_pole_by_pole", [10_405_005]),  # one phase of load, off the nominal tap
        ("earth_fault_with_cable", [1237, 10_404_397]),  # its charging current, at start-up and as it goes
        ("tap_change", [8_000_387, 8_000_395]),  # the largest step, with a source on each side, and poles that overlap
        ("tap_change", [15_204_752]),  # the load moves only while the resistors are in
        ("arrester_surge", [8_001_023, 8_001_032]),  # it drives a core into a pulse of 0.6 cycle
        ("energising_high_remanence", [12_000_374, 12_001_248]),  # what a CT loses in a gap opposes its load
        ("earth_fault_with_cable", [12_000_783, 10_003_231]),
        ("downstream_energising", [12_001_037]),  # a small offset saturates a steel core slowly
        ("energising_high_remanence", [14_000_465, 14_000_603]),  # steel cores take the pulses through zero
        ("energising_pole_by_pole", [14_000_457]),  # one pole feeds a third winding's load, with HV open
        ("reclosing", [13_003_756]),  # a steel core loses a share of a heavy load
        ("reclosing", [12_001_148, 17_001_233]),  # the recovery inrush leaves a CT at its knee
        ("bus_fault_high_remanence", [8_000_926]),  # a dead bay's currents fade
        ("energising_high_remanence", [10_004_095, 17_000_559]),  # two cores' pulses leave one pair a gap of only 45°
        ("energising_high_remanence", [445, 1632, 2391]),  # a part of a pulse that could pass for a gap
        ("energising_with_cable", [1393]),
        ("energising_high_remanence", [20_000_961]),  # the gaps' tails are different CTs'
        ("energising_pole_by_pole", [20_000_405]),
        ("reclosing", [20_000_839, 21_000_127]),  # a saturated CT loses its zero sequence
        ("reclosing", [20_000_640]),  # two correctors' fits differ by a sinusoid
        ("earth_fault_with_cable", [20_000_703]),  # its current was learnt as errors of ratio and angle
        ("reclosing", [21_003_111]),  # it pauses in every other gap
        ("reclosing", [31_000_989]),  # a steel CT's steady error after the first fault
        ("reclosing", [30_000_632]),  # one core's pulse of half a cycle
        ("energising_high_remanence", [30_000_335]),  # a pulse's flank passes through zero
        ("bus_fault_high_remanence", [30_000_169, 30_000_409]),  # a CT loses the load just after the clearing
        ("bus_fault_high_remanence", [30_000_021, 31_000_461]),  # a steel CT that never leaves saturation
        ("parallel_energising", [31_000_113, 31_000_569]),  # one CT loses all of its load
        ("reclosing", [40_000_088]),  # a second inrush, no higher than the first, after the supply was gone
        ("bus_fault_high_remanence", [40_000_005]),  # a CT's error fades below the limit within five gaps
        ("open_phase", [50_000_081, 51_000_028]),  # the load drives a core that the bus VT no longer shows
        ("switching_off", [50_000_078]),
        ("reclosing", [60_000_866]),  # a CT loses its load for half a cycle, and then stands still on its tail
        ("reclosing", [61_000_795]),  # it loses an earth fault's current, and that has little second harmonic
        ("bus_fault_high_remanence", [61_001_713]),  # the fault takes away a steel CT's error that had been learnt
        ("energising_pole_by_pole", [80_000_784]),  # at light load, the last poles close without a disturbance
        ("reclosing", [80_000_572]),  # a saturated CT loses all of an offset half-wave
        ("bus_fault_high_remanence", [78_000_212]),  # under load, a steel CT errs by more than half of its tail
        ("reclosing", [76_000_628]),  # a CT is still saturated from the first fault, so the bay is never steady
        ("bus_fault_high_remanence", [77_001_685]),  # a CT's error fades, and another's tail cancels its own
        ("bus_fault_high_remanence", [77_001_808, 77_001_829]),  # the nearest to a working current
        ("energising_high_remanence", [79_000_091]),  # one CT's error stands still while another's tail grows
        ("reclosing", [90_000_235]),  # a CT's wide pulse runs on into a core's
        ("reclosing", [90_000_683, 92_000_241]),  # a pulse of under half a cycle is a clean sinusoid
        ("reclosing", [92_001_442, 92_000_401]),  # a pulse's flank passes through zero, from its remanence
        ("reclosing", [95_000_585]),  # a steel CT loses an eighth of its load in a short gap
        ("energising_with_cable", [95_001_035]),  # it rings too slowly to be smoothed away
        ("reclosing", [2126]),  # a small transformer's losses, learnt at light load
    ],
)
def test_the_nearest_misses_hold_without_an_alarm(name, seeds):
    for seed in seeds:
        result = campaign.run_case(None, DRAWN, name, seed if seed > 6_000_000 else 6_000_000 + seed)
        assert (result.times_s, result.alarms) == ({}, ()), seed


@pytest.mark.parametrize(
    ("bay", "conditions", "name", "seed"),
    [
        ("breaker_and_a_half", DRAWN, "bus_fault_high_remanence", 6_000_120),  # restoring takes the differential away
        ("ied", campaign.Conditions("weak", False), "severe_external_fault", 6_000_519),  # the sides agree for a while
        ("ied", DRAWN, "spreading_external_fault", 82_000_124),  # a CT that stays saturated leaves a one-sided sinusoid
        ("ied", DRAWN, "spreading_external_fault", 82_000_158),  # both sides' CTs hide the fault's current
        ("ied", DRAWN, "spreading_external_fault", 83_000_335),  # a third of a cycle of its error looks like work
        *(
            ("ied", DRAWN, "spreading_external_fault", seed)
            for seed in (90_000_254, 90_000_383, 92_000_085, 92_000_602)
        ),
        ("ied", DRAWN, "severe_inrush", 82_000_294),  # a steel CT's error grows with the first tails, then stands still
        ("ied", DRAWN, "severe_external_fault", 6_000_820),  # its recovery inrush is restored into a sinusoid
        ("ied", campaign.Conditions("weak"), "spreading_external_fault", 6_000_500),  # what flows is not the load
        ("ied", campaign.Conditions("weak"), "spreading_external_fault", 76_000_000),  # but the other fault's return
        ("ied", campaign.Conditions("weak", False), "spreading_external_fault", 32_000_098),  # lost zero sequence
        ("ied", campaign.Conditions("weak", False), "recovery_inrush", 32_000_032),  # a CT's error before the clearing
    ],
)
def test_a_saturated_cts_error_is_no_evolving_fault(bay, conditions, name, seed):
    assert not campaign.run_case(load_settings(bay), conditions, name, seed).times_s


@pytest.mark.parametrize("seed", [186_000_000 + n for n in (202, 473, 532, 1342, 1364)])
def test_the_share_of_turns_that_a_ties_loaded_side_feeds_is_no_cts_hump(seed):
    assert campaign.run_case(None, DRAWN, "turns_after_through_fault", seed).verdict == "correct"


@pytest.mark.parametrize("seed", [30_000_582, 30_000_641, 30_000_907])
def test_a_small_current_in_a_short_gap_is_no_lost_load(seed):
    assert campaign.run_case(None, DRAWN, "turns_after_through_fault", seed).verdict == "correct"


@pytest.mark.parametrize("seed", [30_000_011, 30_000_012, 30_000_030])
def test_turns_on_a_bank_with_a_floating_star_trip_though_they_overflux_the_other_cores(seed):
    assert campaign.run_case(fleet.nameplate_settings(FLOATING_STAR), DRAWN, "hv_turns", seed).trip_s < 0.1


@pytest.mark.parametrize("seed", [50_000_008, 50_000_028, 50_000_035, 50_000_040, 50_000_120])
def test_turns_on_a_floating_star_stand_out_after_a_fault_outside(seed):
    given = fleet.nameplate_settings(FLOATING_STAR, voltages=seed % 4 > 0)
    assert campaign.run_case(given, DRAWN, "turns_in_external_fault", seed).trip_s < 0.4


@pytest.mark.parametrize("seed", [71_000_302, 71_000_785])
def test_turns_behind_a_lingering_inrush_are_not_learnt_as_healthy(seed):
    given = fleet.draw_settings("turns_after_through_fault", seed)
    longer = DRAWN.scenario(given, "turns_after_through_fault", seed).model_copy(update={"duration_s": 3.5})
    assert campaign.trip_times(longer, campaign.run_scenario(given, longer))["turn_fault"] > 0


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("bus_fault_high_remanence", 73_000_142),  # a steel CT's error is there from the start
        ("parallel_energising", 73_000_138),  # both breakers' CTs saturate, and leave a clean sinusoid
        ("reclosing", 73_000_261),  # the first fault leaves a CT that saturates within 3 ms of the second
        ("reclosing", 76_000_827),  # an error that pauses is restored into a sinusoid
        ("energising_high_remanence", 79_000_447),  # an error stands still as it turns from growing to fading
        ("severe_external_fault", 77_000_086),  # a steel CT's error of the load between them was learnt as ratio
        *(("severe_external_fault", 79_000_000 + n) for n in (342, 365, 488, 562, 777)),
        ("spreading_external_fault", 79_000_772),  # the core carries little of what passes between them
        ("sympathetic_inrush", 79_500_085),  # both breakers' CTs lose a neighbour's inrush, by turns
        ("sympathetic_inrush", 82_000_335),  # and their tails cancel
    ],
)
def test_the_nearest_misses_hold_beside_two_breakers(name, seed):
    assert not campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, name, seed).times_s


@pytest.mark.parametrize("seed", [72_000_102, 72_000_200, 72_000_219])
def test_load_between_two_breakers_hides_no_arcing_turns(seed):
    assert campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, "arcing_turns", seed).verdict == "correct"


@pytest.mark.parametrize("seed", [30_000_010, 30_000_014, 30_000_035])
def test_an_earth_fault_adds_current_though_more_passes_between_two_breakers(seed):
    assert campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, "winding_to_earth", seed).verdict == "correct"


@pytest.mark.parametrize("seed", [50_000_024, 50_000_032, 50_000_181, 50_000_189])
def test_load_between_two_breakers_keeps_no_turns_waiting_after_a_fault_outside(seed):
    result = campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, "turns_in_external_fault", seed)
    assert result.verdict == "correct"


@pytest.mark.parametrize("seed", [50_000_054, 50_000_190, 50_000_282, 50_000_402, 50_000_431])
def test_an_earth_fault_near_the_star_point_trips_in_its_first_half_wave(seed):
    assert campaign.run_case(None, DRAWN, "winding_to_earth", seed).trip_s <= 0.01


def test_a_fault_that_both_breakers_feed_is_no_trapped_current():
    assert campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, "evolving_fault", 18_000_118).trip_s <= 0.04


# Each of these is the worst of its kind among thousands.
@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("energising_high_remanence", [376]),  # tails of several CTs fill the gaps
        ("energising_pole_by_pole", [342]),
        ("energising_with_cable", [286, 618]),  # the cable rings in the gaps
        ("parallel_energising", [136, 148, 159, 302, 322, 743]),  # direct current saturates the CTs on both sides
        ("downstream_energising", [80, 513, 619]),
        ("reclosing", [557, 624]),  # the first fault leaves a CT at its knee
    ],
)
def test_the_hardest_healthy_cases_hold_for_as_long_as_they_linger(name, seeds):
    for seed in (4_000_000 + seed for seed in seeds):
        given = fleet.draw_settings(name, seed)
        scenario = DRAWN.scenario(given, name, seed)
        longer = scenario.model_copy(update={"duration_s": scenario.duration_s + 1.2})
        assert not campaign.trip_times(longer, campaign.run_scenario(given, longer)), seed


@pytest.mark.parametrize(
    ("capture", "bay", "by_s"),
    [
        ("surge_arrester", "dyn1", None),
        ("tap_change_by_pole", "dyn1", None),
        ("inrush_pole_by_pole", "ynd11", None),
        ("inrush_at_high_remanence", "dyn5", None),
        ("earth_fault_with_cable", "ynd11", None),
        ("energise_onto_turns", "dyn1", 0.54),
        ("energise_onto_turns_tie", "tie", 0.54),
        ("turns_in_through_fault", "ynyn0", 1.0),
        ("arcing_turns", "three", 0.6),
        ("growing_turns", "generator", 1.5),
        ("evolving_fault", "ynyn0", 0.64),
    ],
)
def test_captures_from_another_simulator(capture, bay, by_s):
    result = replay(load_settings(shared(f"../cases/{bay}.toml")), shared(f"../cases/{capture}.pcap.gz")).as_json()
    assert not result["alarms"]
    assert 0.5 < result["trips"][0]["time_s"] <= by_s if by_s else not result["trips"]


@pytest.mark.parametrize(("service_kva", "trips"), [(None, False), (0, True)])
def test_a_station_service_load_sets_the_floor(service_kva, trips):
    """90 kVA on one phase of 63 MVA."""
    given = settings("autotransformer", rated_mva=63, turn_fault={"station_service_kva": service_kva})
    load = balanced(0.5, seconds=1)
    drawn = balanced(90 / 21_000, seconds=1) * [1, 0, 0] * (np.arange(4000) >= 2000)[:, None]
    assert ("turn_fault" in operated(inject(given, load + drawn, -load, voltages_pu=balanced(1, seconds=1)))) == trips


@pytest.mark.parametrize("tap", [-0.08, 0.08])
@pytest.mark.parametrize(("fault_pu", "trips"), [(0.0, False), (0.1, True)])
def test_a_tap_under_a_load_between_two_phases_is_learnt(tap, fault_pu, trips):
    """Its differential has as much negative as positive sequence, like shorted turns."""
    load = balanced(1, seconds=2)[:, :1] * [1, -1, 0]
    drawn = balanced(fault_pu, seconds=2) * [0, 0, 1] * np.clip(np.arange(8000) / 2000 - 2, 0, 1)[:, None]
    samples = inject(settings("autotransformer"), load * (1 + tap) + drawn, -load)
    assert not operated(samples[:4000])
    assert ("turn_fault" in operated(samples)) == trips


@pytest.mark.parametrize("tap", [-0.08, 0.0, 0.08])
@pytest.mark.parametrize(("fault_pu", "trips"), [(0.0, False), (0.1, True)])
def test_a_tap_that_is_not_yet_learnt_hides_no_turns(tap, fault_pu, trips):
    load, drawn = balanced(0.9, -20, 1), balanced(fault_pu, -40, 1) * [1, 0, 0]
    assert ("turn_fault" in operated(inject(settings("autotransformer"), load * (1 + tap) + drawn, -load))) == trips


@pytest.mark.parametrize("hz", [450, 700, 1000])
def test_a_cable_that_rings_in_the_zone_is_no_fault(hz):
    load, voltages = balanced(0.4, seconds=0.7), balanced(1, seconds=0.7)
    for start in range(2000, 2080, 9):
        since_s = (np.arange(2800) - start).clip(0)[:, None] / 4000
        ringing = 1.2 * np.sin(2 * np.pi * hz * since_s) * np.exp(-since_s / 0.012) * [1, -0.5, -0.5]
        assert not operated(inject(settings("autotransformer"), load + ringing, -load, voltages_pu=voltages)), start


def test_a_cable_at_light_load_teaches_no_ratio_error_to_apply_to_a_fault():
    through = np.where(np.arange(4000)[:, None] < 2400, balanced(0.1, -30, 1), balanced(8, -85, 1))
    entering = 1.06 * through + balanced(0.08, 90, 1)
    assert not operated(inject(settings("autotransformer"), entering, -through))


def test_current_between_two_breakers_hides_no_tap_step():
    for seed in (9_000_048, 11_000_572):
        assert not campaign.run_case(load_settings("breaker_and_a_half"), DRAWN, "tap_change", seed).times_s


@pytest.mark.parametrize("order", [2, 5])
def test_a_blocked_current_does_not_trip_as_it_is_switched_off(order):
    for end in range(1200, 1280, 7):
        wave = balanced(1, seconds=0.5)[:, :1] + balanced(0.2, 90, 0.5, hz=50 * order)[:, :1]
        current = wave * [0, 1, -1] * ((np.arange(2000) > 400) & (np.arange(2000) < end))[:, None]
        assert "differential" not in operated(inject(settings(), current, 0 * current)), end
