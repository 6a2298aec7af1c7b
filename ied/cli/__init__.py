"""The `ied` command. Each command imports what it needs when it runs, so that the relay starts fast and stays small."""

import typer

from ied.cli import commission, files, operate, study
from processbus.support import console

app = typer.Typer(
    help="A transformer-protection relay for IEC 61850 laboratories.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    operate.demo, operate.run, files.replay, files.inspect, files.convert, operate.events,
    operate.capture, commission.init, commission.check, commission.export_icd, study.campaign, study.type_test,
    study.train, study.ct_check,
):  # fmt: skip
    app.command()(command)


def main() -> None:
    console.run(app)
