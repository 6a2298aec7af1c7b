"""Options that several commands share."""

from typing import Annotated

import typer

from ied.settings import Settings, load_settings
from ied.settings.relay import enabled_functions
from processbus.support.documents import BUNDLED, bundled_names
from processbus.support.kernel import on_first_compilation

CONFIG_HELP = f"A settings file, or a bundled one: {', '.join(bundled_names(BUNDLED))}."
Config = Annotated[str, typer.Option(help=CONFIG_HELP)]
Group = Annotated[int, typer.Option(help="The setting group.")]
Interface = Annotated[str | None, typer.Option(help="Listen on this interface instead: eth1 or unix:PATH.")]
Seconds = Annotated[float, typer.Option(min=0.05, max=86_400, help="How long to listen.")]
Json = Annotated[bool, typer.Option("--json", help="Print one line of JSON per input, and nothing else.")]


def compile_when_needed(*bays: Settings) -> None:
    """At the first kernel that is not in the cache, compile all that these settings need, on every core."""

    def prepare() -> None:
        from ied.study.warm_up import warm_up

        groups = [bay.in_group(number) for bay in bays for number in range(1, bay.group_count + 1)]
        warm_up({name for group in groups for name in enabled_functions(group)}, everything=False)

    on_first_compilation(prepare)


def settings_for_running(config: str, group: int = 1) -> Settings:
    compile_when_needed(settings := load_settings(config))
    return settings.in_group(group)
