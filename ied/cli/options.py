"""Options that several commands share."""

from typing import Annotated

import typer

from processbus.support.documents import BUNDLED, bundled_names

CONFIG_HELP = f"A settings file, or a bundled one: {', '.join(bundled_names(BUNDLED))}."
Config = Annotated[str, typer.Option(help=CONFIG_HELP)]
Group = Annotated[int, typer.Option(help="The setting group.")]
Interface = Annotated[str | None, typer.Option(help="Listen on this interface instead: eth1 or unix:PATH.")]
Seconds = Annotated[float, typer.Option(min=0.05, max=86_400, help="How long to listen.")]
Json = Annotated[bool, typer.Option("--json", help="Print one line of JSON per input, and nothing else.")]
