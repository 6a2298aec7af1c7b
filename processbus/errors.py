"""Errors meant for the user: each is one line that names the input, the fault and the cure."""


class InputError(Exception):
    """A file, setting or argument cannot be used."""


class LinkError(InputError):
    """A link cannot be opened. Faults of an open link are counted, never raised."""


def printable(text: object, limit: int = 600) -> str:
    """Make text from a file or the wire safe for one line of a terminal or log."""
    shown = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
    return shown if len(shown) <= limit else shown[: limit - 1] + "…"


def describe(error: Exception) -> str:
    """One line for an error in the input or from the operating system."""
    if isinstance(error, OSError) and error.filename:
        return printable(f"{error.filename}: {error.strerror}; check the path and its permissions")
    return printable(error)
