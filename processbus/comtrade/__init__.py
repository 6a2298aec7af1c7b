"""COMTRADE records (IEEE C37.111), read as devices really write them, and written in the 2013 revision."""

from processbus.comtrade.config import Analog
from processbus.comtrade.reader import Record, read_record
from processbus.comtrade.writer import RecordWriter

__all__ = ["Analog", "Record", "RecordWriter", "read_record"]
