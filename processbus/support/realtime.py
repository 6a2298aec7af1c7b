"""Real-time priority, CPU pinning and locked memory for the calling thread. Each warns when it is not granted."""

import contextlib
import ctypes
import gc
import os
import warnings

_MCL_CURRENT, _MCL_ONFAULT = 1, 4
_PR_SET_TIMERSLACK = 29


def _lock_memory() -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mlockall(_MCL_CURRENT | _MCL_ONFAULT):  # only what is in use, not every library whole
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def prepare_thread(priority: int | None = None, cpu: int | None = None, lock_memory: bool = False) -> None:
    requests = [
        (priority is not None, "real-time priority", "it needs CAP_SYS_NICE, and real-time CPU time in its cgroup",
         lambda: os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority or 1))),
        (cpu is not None, f"pinning to CPU {cpu}", "choose a CPU that this process may use",
         lambda: os.sched_setaffinity(0, {cpu or 0})),
        (lock_memory, "locked memory", "it needs CAP_IPC_LOCK or a higher `ulimit -l`", _lock_memory),
    ]  # fmt: skip
    for wanted, what, cure, request in requests:
        try:
            if wanted:
                request()
        except (OSError, AttributeError, TypeError) as error:
            warnings.warn(f"{what} was not granted ({error}); {cure}. Going on without it", stacklevel=2)
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)  # or Linux wakes a sleeper 50 µs late
    gc.collect()
    gc.freeze()  # later collections then have next to nothing to walk
