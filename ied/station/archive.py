"""The folder of disturbance records and their reports, kept under a quota."""

import math
import re
from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import tomli_w

from ied.history.events import Event
from ied.history.recorder import Disturbance
from ied.history.records import SampleWriter
from ied.settings import Settings
from processbus.errors import InputError
from processbus.support.files import save

_OWN_FILE = re.compile(r"(\d{8}T\d{6}\.\d{3}Z-\w+-(trip|pickup))\.(cfg|dat|html)")


class Archive:
    def __init__(self, folder: Path, quota_bytes: int) -> None:
        self.folder, self._quota_bytes = folder / "records", quota_bytes

    def _files(self) -> dict[str, list[Path]]:
        """Only what we wrote: the folder may hold the user's files too."""
        files = defaultdict(list)
        for path in sorted(self.folder.glob("*")):
            if match := _OWN_FILE.fullmatch(path.name):
                files[match[1]].append(path)
        return files

    def listing(self) -> list[dict[str, Any]]:
        """Whole records, newest first."""
        files = {name: [path.suffix[1:] for path in paths] for name, paths in reversed(self._files().items())}
        return [{"name": name, "files": kinds} for name, kinds in files.items() if "cfg" in kinds]

    def find(self, file_name: str) -> Path | None:
        path = self.folder / file_name
        return path if _OWN_FILE.fullmatch(file_name) and path.is_file() else None

    def _make_room(self, needed: int) -> None:
        """The oldest go first, and every mere pickup before any trip."""
        if needed > self._quota_bytes:
            raise InputError(f"{self.folder}: a record of {needed >> 10} KiB exceeds the quota; raise --quota-mb")
        for unfinished in self.folder.glob(".*.partial"):  # left by a kill
            unfinished.unlink()
        files = self._files()
        used = sum(path.stat().st_size for paths in files.values() for path in paths)
        for name in sorted(files, key=lambda name: name.endswith("trip")):
            for path in files[name] if used + needed > self._quota_bytes else ():
                used -= path.stat().st_size
                path.unlink()

    def keep_settings(self, settings: Settings) -> None:
        """Under the hash by which events and records name them. Raises OSError."""
        path = self.folder.with_name("settings") / f"{settings.digest}.toml"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            text = tomli_w.dumps(settings.model_dump(exclude_unset=True, exclude_none=True))
            save(path, f"# As they were in force, in setting group {settings.group}.\n{text}")

    def store(
        self,
        settings: Settings,
        rate: int,
        disturbance: Disturbance,
        events: list[Event],
        triggered: datetime,
        clock_error_s: float = math.inf,
    ) -> None:
        samples = disturbance.samples
        name = f"{triggered:%Y%m%dT%H%M%S.%f}"[:-3] + f"Z-{settings.name}-{'trip' if disturbance.tripped else 'pickup'}"
        self.folder.mkdir(parents=True, exist_ok=True)
        writer = SampleWriter(self.folder / f"{name}.cfg", settings, rate)
        writer.clock_error_s = clock_error_s
        size = writer.size_of(len(samples))
        self._make_room(size)
        with writer:
            writer.trigger_s = (disturbance.trigger - int(samples["index"][0])) / rate
            writer.start = triggered - timedelta(seconds=writer.trigger_s)
            writer.write_samples(samples)
        from ied.history.report import render  # Matplotlib is slow to import, and a restart must be quick

        report = render(settings, rate, disturbance, events, name, int(samples["index"][0]))
        if size + len(report.encode()) <= self._quota_bytes:
            self._make_room(len(report.encode()))
            save(self.folder / f"{name}.html", report)
