"""Settings of how the relay is operated: who may control it, and where its time comes from."""

from typing import Literal

from pydantic import Field

from processbus.support.documents import Table


class Control(Table):
    """MMS has no password, so allow it only on a network that you trust."""

    mms: list[Literal["reset", "mode", "simulation", "group"]] = []
    """What an MMS client may do."""
    page: list[Literal["reset", "group"]] = ["reset"]
    """What the live page may do, with its token."""


class Clock(Table):
    """Time stamps count as synchronised only while the kernel says that its clock is, and PTP too if it is named."""

    ptp: Literal["off", "auto", "linuxptp", "seapath"] = "off"
    """Whom to ask about PTP. `auto` takes whichever of the two is there."""
    socket: str = Field(default="/var/run/ptp4l", min_length=1, max_length=100)
    """For `linuxptp`: the management socket of ptp4l. It is only ever asked."""
    domain: int = Field(default=0, ge=0, le=255)
    """For `linuxptp`: its domain number."""
    status_file: str = Field(default="/var/run/ptpstatus/ptp_state", min_length=1, max_length=4096)
    """For `seapath`: the file that holds 0, 1 or 2, for no clock, a local one or a global one."""
