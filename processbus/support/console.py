"""What both command lines share: one-line errors, plain warnings and a clean stop."""

import codecs
import contextlib
import io
import os
import secrets
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator

from processbus.errors import InputError, describe, printable
from processbus.support.kernel import on_first_compilation

BAD_INPUT = 2
COMPILING = "compiling a part that has not been used before; it is kept for later runs"
_IN_ASCII = {"±": "+/-", "°": " deg", "−": "-", "–": "-", "…": "...", "Ω": "ohm", "µ": "u", "√": "sqrt", "×": "x"}


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(one) or one.encode("unicode_escape").decode() for one in lacking), error.end


def accept_any_encoding() -> None:
    """What the output's encoding lacks is spelt out."""
    codecs.register_error("spelt_out", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spelt_out")


def note(text: str) -> None:
    print(printable(text, 2000), file=sys.stderr, flush=True)


def say(text: str) -> None:
    print(printable(text, 2000), flush=True)


@contextlib.contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, and the function that says how many are done."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task(what, total=total)
        yield lambda done: bar.update(task, completed=done)


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parse_address(text: str, option: str) -> tuple[str, int] | None:
    """`PORT` on loopback, `HOST:PORT`, or `off`."""
    host, _, port = text.rpartition(":")
    if text != "off" and not (port.isdecimal() and int(port) <= 0xFFFF):
        raise InputError(f"{option} {text}: not an address; write PORT, HOST:PORT or off")
    return None if text == "off" else (host.strip("[]") or "127.0.0.1", int(port))


def new_token() -> str:
    """What a request that changes anything must carry."""
    return os.environ.get("IED_TOKEN") or secrets.token_urlsafe(16)


def stop_on_signals() -> threading.Event:
    """An event that SIGTERM and Ctrl-C set, so that loops end between steps.

    Poll it, and never wait on it: the handler would deadlock on the lock that waiting takes.
    """
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    return stop


def run(app: Callable[[], None]) -> None:
    accept_any_encoding()
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    on_first_compilation(lambda: note(COMPILING))
    # Unwinding, rather than dying, removes half-written files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        app()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        note(f"error: {describe(error)}")
        sys.exit(BAD_INPUT)
