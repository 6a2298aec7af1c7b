"""What we take from Numba beyond its documented interfaces."""

import os
import re
import shutil
import sys

import pytest

from tests.support import PUBLISHER, ROOT, run

REPLAY = """
import sys, numba
from ied.replay import replay
from ied.settings import load_settings
from processbus.support.kernel import on_first_compilation
on_first_compilation(lambda: print("compiled"))
print(numba.__version__, replay(load_settings("ied"), sys.argv[1]).as_json()["trips"][0]["function"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("end", ["oldest", "newest"])
def test_the_relay_compiles_caches_and_follows_an_edit_on_each_numba_allowed(end, tmp_path):
    oldest, beyond = re.search(r'"numba>=([\d.]+),<([\d.]+)"', (ROOT / "pyproject.toml").read_text()).groups()
    wanted = f"numba=={oldest}.0" if end == "oldest" else f"numba<{beyond}"
    run(sys.executable, "-m", "pip", "install", "--quiet", "--target", tmp_path / "libraries", wanted)
    for folder in ("processbus", "ied", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    run(*PUBLISHER, "run", "two_turns", "--pcap", tmp_path / "fault.pcap")

    def replayed():
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "libraries")}
        return run(sys.executable, "-c", REPLAY, "fault.pcap", cwd=tmp_path, env=environment).stdout.split()

    def compiled_at():
        return {path.name.split(".")[0] + path.parent.parent.name: path.stat().st_mtime for path in cached()}

    def cached():
        return sorted(tmp_path.glob("ied/**/*.nbi"), key=lambda path: path.stat().st_mtime)

    notice, version, function = replayed()
    assert (notice, function, version.startswith(oldest)) == ("compiled", "turn_fault", end == "oldest")
    assert replayed() == [version, function]
    before, edited = compiled_at(), tmp_path / "ied/relay/protection/adaptive.py"
    edited.write_text(edited.read_text() + "# an edit\n")
    assert replayed() == ["compiled", version, function]
    again = {name for name, time in compiled_at().items() if time != before[name]}
    assert again == {"adaptiveprotection", "turn_faultprotection"}
