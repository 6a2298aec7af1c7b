"""What both command lines share: one-line errors, plain warnings and a clean stop."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable

from processbus.errors import InputError, describe, printable

BAD_INPUT = 2


def note(text: str) -> None:
    print(printable(text, 2000), file=sys.stderr, flush=True)


def say(text: str) -> None:
    print(printable(text, 2000), flush=True)


def stop_on_signals() -> threading.Event:
    """An event that SIGTERM and Ctrl-C set, so that loops end between steps."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    return stop


def run(app: Callable[[], None]) -> None:
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    # Unwinding, rather than dying, removes half-written files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        app()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        note(f"error: {describe(error)}")
        sys.exit(BAD_INPUT)
