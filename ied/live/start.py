"""Opens the links, starts the station, and protects until told to stop."""

import contextlib
import signal
import sys
import time
import warnings

from ied.live.keeper import Keeper
from ied.live.loop import Loop
from ied.live.watchdog import Watchdog
from ied.relay.relay import Relay
from ied.station import memory, saved_state
from ied.station.memory import Memory, Options
from ied.station.supervisor import keep_running
from processbus.errors import InputError
from processbus.ethernet import GOOSE, SV, Batch, parse_mac
from processbus.links import open_link
from processbus.links.raw import RawLink
from processbus.support import realtime
from processbus.support.console import say, stop_on_signals

_SWITCH_S = 0.0002  # the longest that another thread may keep the interpreter from the protecting one


def _check(options: Options) -> None:
    names = [bay.name for bay in options.bays]
    if len(names) > memory.MAX_BAYS or len(options.interfaces) > 2:
        raise InputError(
            f"the limits are {memory.MAX_BAYS} bays and two interfaces in one process; start another for the rest"
        )
    for bay in options.bays:
        if names.count(bay.name) > 1:
            raise InputError(f"two bays are named {bay.name}, so their GOOSE would be confused; give each its own name")
        if not bay.streams:
            raise InputError(f"bay {bay.name}: its settings name no [[streams]]; `ied init --interface` writes them")


def run(options: Options, priority: int | None, cpu: int | None, lock_memory: bool) -> None:
    _check(options)
    hang_up, watchdog = getattr(signal, "SIGHUP", None), Watchdog()
    early: list[int] = []  # a file that is changed while the relay starts must not be missed
    if hang_up:
        signal.signal(hang_up, lambda number, _: early.append(number))
    addresses = [stream.destination for bay in options.bays for stream in bay.used_streams]
    addresses += [entry.destination for bay in options.bays for entry in bay.inputs]
    groups = [parse_mac(address) for address in addresses if address]
    streams = sum(len(bay.used_streams) for bay in options.bays)
    ether_types = [SV, GOOSE] if any(bay.inputs for bay in options.bays) else [SV]
    with contextlib.ExitStack() as stack:
        links = [stack.enter_context(open_link(name, groups, ether_types, streams)) for name in options.interfaces]
        if short := [link for link in links if isinstance(link, RawLink) and link.granted_buffer < link.wanted_buffer]:
            warnings.warn(
                f"the receive buffer is {short[0].granted_buffer >> 10} KiB, so a stall of the host may lose samples; "
                f"on the host, run sysctl net.core.rmem_max={short[0].wanted_buffer}",
                stacklevel=1,
            )
        file = stack.enter_context(memory.create(options))
        shared = Memory(file.fileno())
        shared.health.started_ns = time.time_ns()
        relay = Relay(options.bays, links[0].address, shared.bay_memory)
        relay.rings["index"] = 0  # every page, now, rather than while a trip is due
        loop, keeper = Loop(relay, links, shared.health), Keeper(relay, shared)
        for number, given in enumerate(options.bays):
            group = saved_state.restore(options.folder, given, relay.bays[number].engine.bay.wear)
            keeper.choose_group(number, group, "the state saved before the restart")
        loop.compile()
        stale = Batch()
        for link in links:  # what piled up while we compiled is too old to act on
            for _ in range(10_000):
                if link.receive(stale, 0) < 32:
                    break
        stop = stop_on_signals()
        if hang_up:
            signal.signal(hang_up, lambda *_: keeper.reload())
        if early:
            keeper.reload()
        sys.setswitchinterval(_SWITCH_S)
        stack.enter_context(keep_running(file, shared.health))
        realtime.prepare_thread(priority, cpu, lock_memory)
        say(f"protecting {', '.join(bay.name for bay in options.bays)} on {' and '.join(options.interfaces)}")
        watchdog.tell("READY=1")
        loop.run(stop, keeper, watchdog)
        watchdog.tell("STOPPING=1")
