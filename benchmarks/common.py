"""What the figures share."""

from collections.abc import Iterable, Sequence
from pathlib import Path

PICTURES = Path(__file__).resolve().parent.parent / "docs" / "img"
SEED, CASES = 5_000_000, 500
OFF = {"enabled": False}


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
