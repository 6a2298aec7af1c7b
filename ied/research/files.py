"""Reads and writes waveforms in any of the three forms."""

from pathlib import Path

import numpy as np

from ied.research.captures import read_streams, write_streams
from ied.research.relay import SettingsLike, as_settings, relay_inputs
from ied.research.waveforms import Waveforms
from processbus.comtrade import RecordWriter
from processbus.errors import InputError
from processbus.inputs import kind_of, read_samples
from processbus.tables import write_table

_SUFFIXES = (".pcap", ".cfg", ".csv")


def read(path: Path | str, settings: SettingsLike | None = None) -> Waveforms:
    """A capture, a COMTRADE record or a CSV file. With `settings`, just the relay's inputs, named like `hv.ia`."""
    if settings:
        return relay_inputs(as_settings(settings), Path(path))
    is_capture = kind_of(Path(path)) == "capture"
    return read_streams(Path(path)) if is_capture else Waveforms.from_record(read_samples(Path(path)))


def _write_record(path: Path, waveforms: Waveforms, frequency_hz: int) -> None:
    """COMTRADE wants even steps. Very uneven ones, as a variable-step solver takes, go to their mean."""
    record = waveforms.as_record()
    mean = (len(waveforms) - 1) / record.times_s[-1] if record.times_s[-1] else 80 * frequency_hz
    rate = max(1, round(record.rate if 0 < record.rate < 20 * mean else mean))
    analog = record.resample(list(range(len(record.config.analog))), rate)
    before = np.searchsorted(record.times_s, (np.arange(len(analog)) + 0.01) / rate) - 1
    with RecordWriter(
        path, record.config.station, frequency_hz, rate, record.config.analog, record.config.digital
    ) as writer:
        writer.start = waveforms.start
        writer.write(analog, record.digital[before])


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"{path}: its ending chooses the form; end it in {', '.join(_SUFFIXES[:-1])} or {_SUFFIXES[-1]}"
        )


def write(path: Path | str, waveforms: Waveforms, settings: SettingsLike | None = None) -> None:
    """As `.pcap`, `.cfg` or `.csv`. `settings` give a capture its streams."""
    check_suffix(path := Path(path))
    given = as_settings(settings) if settings else None
    frequency_hz = given.frequency_hz if given else waveforms.as_record().nominal_hz
    if path.suffix.lower() == ".csv":
        write_table(path, waveforms.times_s, waveforms.names, waveforms.units, waveforms.values)
    elif path.suffix.lower() == ".cfg":
        _write_record(path, waveforms, frequency_hz)
    else:
        write_streams(path, waveforms, given, frequency_hz)
