"""Options that several commands share."""

from typing import Annotated

import typer

Config = Annotated[str, typer.Option(help="A settings file, or a bundled one: ied, autotransformer, line, neutral_ct.")]
Interface = Annotated[str | None, typer.Option(help="Listen on this interface instead: eth1 or unix:PATH.")]
Seconds = Annotated[float, typer.Option(min=0.05, max=86_400, help="How long to listen.")]
Json = Annotated[bool, typer.Option("--json", help="Print one line of JSON per input, and nothing else.")]
