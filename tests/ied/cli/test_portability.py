"""Text as it is pasted, and systems that are not Linux."""

import sys

import pytest

from ied.settings import load_settings
from processbus.errors import InputError
from processbus.support.documents import BUNDLED
from sv_publisher.scenario import load_scenario
from tests.support import run

REFERENCE = (BUNDLED / "ied.toml").read_text()
WITHOUT_UNIX = """
import builtins, os, signal, socket, sys
UNIX_ONLY = {"fcntl", "grp", "pwd", "posix", "pty", "resource", "syslog", "termios", "tty"}
plain_import = builtins.__import__
def checked_import(name, scope=None, *rest, **named):
    importer = (scope or {}).get("__name__", "").partition(".")[0]
    if name in UNIX_ONLY and importer in ("ied", "processbus", "sv_publisher", "open61850"):
        raise ImportError(f"{scope['__name__']} imports {name}")
    return plain_import(name, scope, *rest, **named)
builtins.__import__ = checked_import
for module, names in (
    (os, "sched_getaffinity sched_setaffinity sched_setscheduler nice memfd_create"),
    (signal, "SIGHUP SIGUSR1"),
    (socket, "AF_PACKET"),
):
    for name in names.split():
        vars(module).pop(name, None)
from ied.cli import main
try:
    main()
finally:
    assert not {"processbus.links.unix", "processbus.links.raw", "processbus.links.syscalls"} & set(sys.modules)
"""


@pytest.mark.parametrize(
    "arguments",
    [
        "replay --config ied CAPTURE --record out.cfg --report out.html",
        "inspect CAPTURE",
        "init CAPTURE",
        "check --config ied CAPTURE",
        "campaign --config ied --class load_step --cases 2",
    ],
)
def test_offline_commands_need_nothing_that_only_unix_has(arguments, fault_capture, tmp_path):
    command = arguments.replace("CAPTURE", str(fault_capture)).split()
    assert run(sys.executable, "-c", WITHOUT_UNIX, *command, cwd=tmp_path).stdout


@pytest.mark.parametrize("space", ["\xa0", "\u202f", "\u2009", " \u200b"])
def test_spaces_pasted_from_a_pdf_are_spaces(space, tmp_path):
    (tmp_path / "bay.toml").write_text(REFERENCE.replace(" = ", f"{space}={space}"), encoding="utf-8")
    assert load_settings(tmp_path / "bay.toml") == load_settings("ied")


@pytest.mark.parametrize(
    ("load", "text", "named"),
    [
        (load_settings, REFERENCE.replace('"T1"', "“T1”"), "line .* left double quotation mark"),
        (load_settings, REFERENCE.replace('"T1"', '"North Substation"'), "name: .* a letter, then up to 27"),
        (load_settings, "rated_mva = 1\n[sides.hv]\nrated_kv = 1\ncorrector.phases = 'L1'", "capitals A, B and C"),
        (load_scenario, "angle_deg = −30", "minus sign"),
        (load_scenario, "events = [{kind = 'open_ct', at_s = 0, phases = 'a'}]", "capitals A, B and C"),
        (load_scenario, "impairments = [{kind = 'test', channels = ['IA']}]", "like hv.ia"),
    ],
)
def test_a_rule_is_said_in_words(load, text, named, tmp_path):
    (tmp_path / "file.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=named) as caught:
        load(tmp_path / "file.toml")
    assert "pattern" not in str(caught.value)


def test_text_within_quotes_is_left_alone(tmp_path):
    (tmp_path / "file.toml").write_text('description = """\n110\xa0kV\n“±”"""', encoding="utf-8")
    assert load_scenario(tmp_path / "file.toml").description == "110\xa0kV\n“±”"
