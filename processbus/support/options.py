"""Options that both command lines have."""

from pathlib import Path
from typing import Annotated

import typer

Priority = Annotated[int | None, typer.Option(min=1, max=99, help="Real-time priority.")]
Interfaces = Annotated[list[str] | None, typer.Option(help="The relay is here: eth1 or unix:PATH. Twice for PRP.")]
Only = Annotated[list[str] | None, typer.Option(help="Only the tests of this kind, function or name.")]
Json = Annotated[bool, typer.Option("--json", help="Print one line of JSON, and nothing else.")]
Report = Annotated[Path | None, typer.Option(help="Write an HTML report.")]
Junit = Annotated[Path | None, typer.Option(help="Write JUnit XML.")]
