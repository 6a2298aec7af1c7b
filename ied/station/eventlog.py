"""The event log: SQLite, committed event by event, so that a kill loses nothing that was logged."""

import contextlib
import csv
import json
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import TextIO

from ied.station.signals import KEPT, Change
from processbus.errors import InputError, printable
from processbus.support.files import spreadsheet_text

FILE_NAME, FORMAT, MAX_ROWS = "events.sqlite", 1, 200_000


@dataclass(frozen=True)
class Entry:
    time: str  # UTC, ISO 8601
    bay: str
    category: str
    name: str
    phases: str
    detail: str
    measured: str  # JSON
    settings_hash: str
    run: int
    sample: int
    clock: str = "not checked"  # how far `time` can be trusted

    @property
    def line(self) -> str:
        shown = json.loads(self.measured) if self.category == "trip" else {}  # any other detail says it all
        values = ", ".join(f"{key} {value:g}" for key, value in shown.items() if key not in ("value", "limit"))
        parts = [self.time, self.bay, self.category.upper(), self.name, self.phases, values, self.detail]
        return printable("  ".join(filter(None, parts)))


_COLUMNS = [field.name for field in fields(Entry)]
_SCHEMA = f"""
    CREATE TABLE IF NOT EXISTS events (
        id INTEGER PRIMARY KEY, {", ".join(_COLUMNS)}, UNIQUE (run, bay, category, name, sample, detail)
    );
    PRAGMA user_version = {FORMAT};
"""
# A log that lacks this table gets it when it is next written. A reader that does not know it is not disturbed.
_CHANGE_COLUMNS = ", ".join(field.name for field in fields(Change))
_CHANGES = f"CREATE TABLE IF NOT EXISTS signals ({_CHANGE_COLUMNS}, PRIMARY KEY (bay, entry_id))"


def _columns_of(connection: sqlite3.Connection) -> list[str]:
    present = {row[1] for row in connection.execute("PRAGMA table_info(events)")}
    return [name for name in _COLUMNS if name in present or name != "clock"]


@contextlib.contextmanager
def _connect(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(
        sqlite3.connect(f"{path.absolute().as_uri()}?mode={mode}", timeout=1, uri=True)
    ) as connection:
        if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            raise sqlite3.DatabaseError(f"it has format {version}, and this release reads {FORMAT}")
        if version == 0 and mode == "rwc":
            connection.executescript(_SCHEMA)
        if mode == "rwc" and "clock" not in _columns_of(connection):  # a reader that does not know it is not disturbed
            connection.execute(f"ALTER TABLE events ADD COLUMN clock DEFAULT '{Entry.clock}'")
        with connection:
            yield connection


def append(folder: Path, entries: Sequence[Entry], changes: Sequence[Change] = ()) -> None:
    """Raises sqlite3.Error or OSError. An entry that a restarted station finds again is stored once."""
    folder.mkdir(parents=True, exist_ok=True)
    with _connect(folder / FILE_NAME, "rwc") as connection:
        marks = ", ".join("?" * len(_COLUMNS))
        connection.executemany(
            f"INSERT OR IGNORE INTO events ({', '.join(_COLUMNS)}) VALUES ({marks})", map(astuple, entries)
        )
        connection.execute(
            "DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ? AND category NOT IN ('trip', 'settings')",
            [MAX_ROWS],
        )
        connection.execute(_CHANGES)
        marks = ", ".join("?" * len(fields(Change)))
        connection.executemany(f"INSERT OR IGNORE INTO signals VALUES ({marks})", map(astuple, changes))
        for bay in {change.bay for change in changes}:
            newest_gone = "SELECT entry_id FROM signals WHERE bay = :bay ORDER BY entry_id DESC LIMIT 1 OFFSET :kept"
            connection.execute(
                f"DELETE FROM signals WHERE bay = :bay AND entry_id <= ({newest_gone})", {"bay": bay, "kept": KEPT}
            )


def read_changes(folder: Path, bay: str) -> list[Change]:
    """Oldest first; none if the log has none, or cannot be read."""
    with contextlib.suppress(sqlite3.Error), _connect(folder / FILE_NAME, "rw") as connection:
        rows = connection.execute(f"SELECT {_CHANGE_COLUMNS} FROM signals WHERE bay = ? ORDER BY entry_id", [bay])
        return [Change(*row) for row in rows]
    return []


def read(folder: Path, last: int | None = None) -> list[Entry]:
    """Oldest first."""
    path = folder if folder.is_file() else folder / FILE_NAME
    if not path.is_file():
        raise InputError(f"{path}: no event log here; give the folder that `ied run` was given as --data")
    try:
        with _connect(path, "rw") as connection:
            rows = connection.execute(
                f"SELECT {', '.join(_columns_of(connection))} FROM events ORDER BY id DESC LIMIT ?", [last or -1]
            )
            return sorted((Entry(*row) for row in reversed(rows.fetchall())), key=lambda entry: entry.time)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read as an event log: {error}; restore it, or upgrade") from None


def write_csv(entries: Sequence[Entry], file: TextIO) -> None:
    writer = csv.writer(file)
    writer.writerow(_COLUMNS)
    writer.writerows([spreadsheet_text(v) if isinstance(v, str) else v for v in astuple(entry)] for entry in entries)
