"""The MMS server. Only this package uses open61850's, which runs in threads of its own."""

from ied.station.mms.model import Mms

__all__ = ["Mms"]
