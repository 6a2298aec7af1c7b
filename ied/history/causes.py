"""The words of alarms: what is wrong, and the cure."""

import numpy as np

from ied.relay.bay import Bay
from ied.relay.sample import INPUT_NAMES, Flaw
from ied.relay.subscribe.inputs import Doubt
from ied.relay.subscribe.routing import Bus, explain_absence
from ied.settings import Settings
from ied.settings.connections import GooseInput
from processbus.sv import format_clock

OUT_OF_STEP = "the sides carry the same load at different angles; check the merging units' clocks, and run `ied check`"
EXTERNAL_BLOCK = "a subscribed GOOSE input blocks protection"
OVERHEATING = "the hot spot is above thermal.alarm_c; lessen the load, or check the cooling"
OTHER_GRANDMASTER = (
    "its gmIdentity {grandmaster} is not the other streams', and neither clock is global; put the merging units on one"
)
FLAWS = {
    Flaw.MISSING: ("stream_lost", "samples are missing; check the merging unit and the network"),
    Flaw.LATE: (
        "stream_late",
        "it lags by more than max_delay_s = {settings.max_delay_s}; check the network and clocks",
    ),
    Flaw.MISALIGNED: ("stream_misaligned", "its smpCnt is far from the other streams'; check its synchronisation"),
    Flaw.INVALID: ("invalid_quality", "it marks {lacking} as invalid or questionable; check the merging unit"),
    Flaw.TEST: ("test_data", 'it marks {lacking} as test data; set mode = "test" to use it'),
    Flaw.UNSYNCHRONISED: (
        "sync_lost",
        'smpSynch {seen.refused_synch} does not meet accept_sync = "{settings.accept_sync}"; '
        "put the merging units on one clock, or change that setting",
    ),
    Flaw.CONF_REV: (
        "conf_rev_mismatch",
        "confRev is {seen.refused_conf_rev}, not {seen.conf_rev}; check its data set, then set conf_rev",
    ),
    Flaw.TWO_PUBLISHERS: (
        "two_publishers",
        "one smpCnt comes from two sources or with two values; stop one publisher, or set the stream's source",
    ),
    Flaw.LAYOUT: (
        "channel_missing",
        "it has only {seen.seen_channels} channels, so {lacking} cannot be read; correct the channel numbers",
    ),
    Flaw.RATE: ("wrong_sample_rate", "it runs at {rate}, not {seen.rate} samples a second; correct sample_rate"),
    Flaw.BRIDGED: ("sample_loss", "samples are being lost and bridged; protection goes on, but check the network"),
    Flaw.DERIVED_NEUTRAL: (
        "derived_neutral",
        "its neutral is a derived sum, which is no use for restricted earth fault; map a measured one",
    ),
    Flaw.REPLACED: ("standby_in_use", "its standby stream protects in its place; mend the merging unit"),
}
_DOUBTS = {
    Doubt.SILENT: "it is silent; check the publisher and the network",
    Doubt.REVISION: "its data set is not the one set, or needs commissioning; check its confRev and SCL file",
    Doubt.AMBIGUOUS: "entry {entry} is absent, or holds no single status; correct entry, or give the input an scl file",
    Doubt.WRONG_TYPE: "entry {entry} is of the wrong type for it; correct entry",
    Doubt.INVALID: "its quality is invalid or questionable; check the publisher",
    Doubt.TEST: 'its quality says test; set mode = "test" to use it',
    Doubt.BETWEEN_POSITIONS: "it is neither open nor closed; check the auxiliary contacts",
    Doubt.BEYOND_TAPS: "it is beyond ratio_range_percent; check neutral_tap and tap_step_percent",
    Doubt.NO_SUCH_GROUP: "there is no setting group of that number; check the publisher, or add the group",
}


def doubtful_input(given: GooseInput, doubt: Doubt) -> str:
    return f"{given.gocb_ref}: its {given.kind} value is ignored: {_DOUBTS[doubt].format(entry=given.entry)}"


def open_ct(side: str, phase: int) -> str:
    where = f"{side} phase {'ABC'[phase]}"
    return f"{where}: the current vanished while the others went on; check the CT circuit"


def vt_failure(side: str) -> str:
    return f"{side}: the voltage fell while the current stayed; check the VT circuit and its fuses"


class StreamCauses:
    """A record has no `bay` or `bus` to ask."""

    def __init__(self, settings: Settings, bay: Bay | None = None, bus: Bus | None = None) -> None:
        self._settings, self._bay, self._bus = settings, bay, bus

    def absence(self, number: int) -> str:
        wanted = self._settings.used_streams[number]
        if self._bus is None or self._bay is None:
            return "the record has no values here"
        if self._bus.cut_off:
            return f"{wanted.sv_id}: no samples, since the relay's own interface is down or gone"
        if self._bay.aligner.streams[number].received and not self._bus.stranger_count:
            return f"{wanted.sv_id}: {FLAWS[Flaw.MISSING][1]}"
        return f"{wanted.sv_id}: no samples; {explain_absence(self._bus, wanted, self._settings.simulation)}"

    def flaw(self, number: int, flaw: Flaw, sample: np.record) -> str:
        lacking = ", ".join(
            f"{self._settings.side_names[index]}.{name}"
            for index, side in self._settings.live_sides.items()
            for name, value in zip(INPUT_NAMES, sample["inputs"][index], strict=True)
            if np.isnan(value) and (name != "ig" or side.neutral) and (name[0] != "v" or side.voltages)
        )
        if self._bay is None:
            return f"the record marks {lacking or 'its streams'} as unusable here"
        if flaw == Flaw.MISSING:
            return self.absence(number)
        seen = self._bay.aligner.streams[number]
        cause = OTHER_GRANDMASTER if flaw == Flaw.UNSYNCHRONISED and seen.refused_grandmaster else FLAWS[flaw][1]
        cause = cause.format(
            settings=self._settings,
            seen=seen,
            lacking=lacking,
            rate=seen.wrong_rate or "a higher rate",
            grandmaster=format_clock(seen.refused_grandmaster),
        )
        return f"{self._settings.used_streams[number].sv_id}: {cause}"
