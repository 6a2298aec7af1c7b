"""What users install: the wheel, a git URL, and the containers on a Docker engine of the test's own."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import httpx
import pytest

from tests.support import PUBLISHER, ROOT, assert_tshark_is_content, need_root, run, tool, tshark, wait_for

pytestmark = pytest.mark.slow
SOURCES = ["pyproject.toml", "README.md", "configs", "ied", "processbus", "sv_publisher"]
OLDEST_PYTHON, NEWEST_PYTHON = "3.11", "3.15"
SCAPY = """
from scapy.all import rdpcap
from processbus.scapy_layers import SavAsdu
assert any(SavAsdu in packet and len(packet[SavAsdu].channels()) == 8 for packet in rdpcap("ied-demo/demo.pcap", 200))
"""
DOCKER_FILES = ["Dockerfile", ".dockerignore", "docker-compose.yml", "docker-compose.lab.yml"]
START_PERIOD_S = 180  # that the Compose file gives a container to become healthy
AHEAD_OF_OTHER_TESTS = "10240"  # CPU shares; a container has a control group of its own, where niceness does not count


def copy_of_project(folder):
    folder.mkdir()
    for name in SOURCES + DOCKER_FILES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """Ours, and all that it needs to be built and to run."""
    folder = tmp_path_factory.mktemp("wheels")
    run(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--quiet",
        "--wheel-dir",
        folder,
        copy_of_project(folder / "source"),
        "setuptools",
        "wheel",
    )
    shutil.rmtree(folder / "source")
    return folder


def as_git_url(folder):
    git = [tool("git"), "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        run(*git, *arguments, cwd=folder)
    return f"git+{folder.as_uri()}"


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["requires-python"] == f">={OLDEST_PYTHON}"
    return [re.sub(">=([^,]*).*", r"==\1", dependency) for dependency in project["dependencies"]]


def python(version, folder):
    if sys.version.startswith(f"{version}."):
        return sys.executable
    run(tool("micromamba"), "create", "-q", "-y", "-p", folder, "-c", "conda-forge", f"python={version}")
    return folder / "bin/python"


@pytest.mark.parametrize("end", ["oldest", "newest"])
def test_an_install_works_from_a_cold_cache_with_the_oldest_and_newest_of_everything(end, wheels, start, tmp_path):
    if end == "oldest":
        version, wanted = OLDEST_PYTHON, [next(wheels.glob("transformer_ied-*.whl")), *lowest_versions()]
    else:
        version, wanted = NEWEST_PYTHON, [as_git_url(copy_of_project(tmp_path / "source"))]
    clean, programs = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}, tmp_path / "venv/bin"
    run(python(version, tmp_path / "python"), "-m", "venv", programs.parent)
    run(programs / "pip", "install", "--quiet", "--no-compile", *wanted, env=clean)

    def ied(arguments, status=0):
        return run(programs / "ied", *arguments.split(), cwd=tmp_path, env=clean, status=status)

    output = follow_the_tutorial(start, programs, tmp_path, clean)
    assert output.count("this happens once") == 1
    assert re.search(r"compiling: 1 of.*breakers open.*trip by differential.*The relay's report", output, re.S), output
    assert re.search(r"GOOSE \d+.*turns.pcap.*TRIP  turn_fault.*agrees.*field.csv.*TRIP  turn_fault", output, re.S)
    example = run(
        programs / "python", shutil.copy(ROOT / "examples/study.py", tmp_path), cwd=tmp_path, env=clean
    ).stdout
    assert re.search(r"turn_fault tripped.*high_current.*labels.csv", example, re.S)
    assert tshark(tmp_path / "ied-demo/demo.pcap", "goose.stNum", where="goose.boolean == 1")
    assert len(tshark(tmp_path / "ied-demo/demo.pcap", "sv.smpCnt", where="sv")) > 4000

    for arguments, expected in {
        "init ied-demo/demo.pcap": "YNd11",
        "replay --config ied ied-demo/demo.pcap --record r.cfg --report r.html": "TRIP  differential",
        "inspect r.cfg": "hv.ia.restored",
        "campaign --fleet --class sudden_turns --cases 2 --output study": "turn_fault",
    }.items():
        assert expected in ied(arguments).stdout
    assert "did you mean" in misspelt_key(ied, tmp_path)
    run(programs / "python", "-c", SCAPY, cwd=tmp_path, env=clean)
    relay = start(programs / "ied", "run", "--config", "ied", "--interface", "unix:bus", "--web", 0, "--mms", 0)
    url = re.search(r"http://\S+/", relay.says("live page"))[0]
    relay.says("MMS for")
    assert "ied_kernel_drops_total" in httpx.get(url + "metrics", trust_env=False, timeout=30).text
    assert recompiled_after_an_edit(ied, programs.parent) == {"turn_fault"}  # the one function that uses it


def follow_the_tutorial(start, programs, folder, environment):
    """Every command of it. tshark takes Wireshark's place, with the same options."""
    blocks, output = re.findall("```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S), ""
    for name, *arguments in map(shlex.split, "".join(blocks).splitlines()):
        program = tool("tshark") if name == "wireshark" else programs / name
        if "--stay" in arguments:  # its ports are fixed, so it gets a network of its own
            need_root()
            demo = start(tool("unshare"), "--net", "sh", "-c", 'ip link set lo up; exec "$@"', "-", program, *arguments)
            demo.says("live page")
            demo.says(": trip by differential")  # whether it was in time depends on the host
            demo.stop()
        else:
            done = run(program, *arguments, cwd=folder, env=environment)
            output += done.stderr + done.stdout
    return output


def misspelt_key(ied, folder):
    (folder / "bad.toml").write_text("rated_mwa = 1")
    return ied("check --config bad.toml", status=2).stderr


def recompiled_after_an_edit(ied, environment):
    """This tries what we take from Numba beyond its documented interfaces."""
    (package,), replay = environment.glob("lib/python3.??/site-packages/ied"), "replay --config ied ied-demo/demo.pcap"
    before = {path: path.stat().st_mtime for path in package.rglob("*.nbi")}
    assert "compiling" not in ied(replay).stderr
    with (package / "relay/protection/adaptive.py").open("a") as edited:
        edited.write("# an edit\n")
    assert "compiling" in ied(replay).stderr
    return {path.name.split(".")[0] for path, time in before.items() if path.stat().st_mtime != time}


@pytest.fixture
def docker(start, namespace):
    """The environment of an engine in its own namespace, with a base image made here, since no registry is needed."""
    folder = Path(tempfile.mkdtemp(prefix="ied-docker-"))  # a socket's path must be short
    environment = os.environ | {
        "DOCKER_HOST": f"unix://{folder}/socket",
        "BASE": "ied-test-base",
        "DOCKER_BUILDKIT": "0",
        "IED_TOKEN": "secret",
    }
    options = [
        "--iptables=false",
        "--bridge=none",
        "--exec-opt=native.cgroupdriver=cgroupfs",
        "--cgroup-parent=/",  # or all containers would divide one program's share of the CPUs
        "--data-root",
        folder / "data",
        "--exec-root",
        folder / "run",
        "--pidfile",
        folder / "pid",
    ]
    engine = start(*namespace, tool("dockerd"), *options, "--host", environment["DOCKER_HOST"])
    try:
        tree = os.environ.get("IED_TEST_ROOTFS") or folder / "tree"
        if not Path(tree).exists():
            run(
                tool("debootstrap"),
                "--variant=minbase",
                "--include=python3,python3-venv",
                "bookworm",
                tree,
                "http://deb.debian.org/debian",
            )
        engine.says("API listen on")
        run("sh", "-c", f'tar -C "{tree}" -c . | "{tool("docker")}" import - ied-test-base', env=environment)
        yield environment
    finally:
        engine.stop()
        subprocess.run(["umount", "--lazy", folder / "run/netns/default"], capture_output=True)
        shutil.rmtree(folder, ignore_errors=True)


def test_the_containers(docker, namespace, wheels, tmp_path):
    project = copy_of_project(tmp_path / "bay")
    shutil.copytree(wheels, project / "wheels")
    # With no default bridge, which this engine lacks, only the host's network is there to build on.
    run(
        tool("docker"),
        "build",
        "--network=host",
        "--build-arg",
        "BASE=ied-test-base",
        "--tag",
        "bay_ied",
        project,
        env=docker,
    )
    for service in ("simulator", "capture"):
        run(tool("docker"), "tag", "bay_ied", f"bay_{service}", env=docker)

    def compose(*arguments):
        return run(
            tool("docker-compose"), *arguments, cwd=project, env=docker | {"INTERFACE": "a1", "CAPTURE_SECONDS": "900"}
        ).stdout

    def bring_up(*options):
        compose(*options, "up", "--no-start", "--no-build")
        containers = compose(*options, "ps", "--quiet").split()
        run(tool("docker"), "update", "--cpu-shares", AHEAD_OF_OTHER_TESTS, *containers, env=docker)
        compose(*options, "up", "--detach", "--no-build")

    def health():
        states = run(tool("docker"), "inspect", "bay_ied_1", "bay_simulator_1", env=docker).stdout
        return [container["State"]["Health"] for container in json.loads(states)]

    def wait_until(condition):
        try:
            wait_for(condition, START_PERIOD_S, every_s=1)
        except AssertionError:
            pytest.fail(f"gave up waiting:\n{health()}\n{compose('--profile', 'capture', 'logs')}")

    try:
        bring_up("--profile", "capture")
        wait_until(lambda: "breakers open" in compose("logs"))
        wait_until(lambda: "capturing" in compose("--profile", "capture", "logs"))
        wait_until(lambda: [one["Status"] for one in health()] == ["healthy", "healthy"])
        assert "trip by turn_fault" in run(*namespace, *PUBLISHER, "fire", "turn_fault", "--token", "secret").stdout
        assert "127.0.0.1:8061" in compose("port", "ied", "8061")
        compose("--profile", "capture", "stop")
        logs = compose("logs")
        print(logs)
        assert "TRIP  differential" in logs and "compiling" not in logs and "Traceback" not in logs
        assert compose("--profile", "capture", "ps").count("Exit 0") == 3
    finally:
        compose("--profile", "capture", "down", "--volumes")
    assert_tshark_is_content(project / "captures/bus.pcap")
    assert tshark(project / "captures/bus.pcap", "goose.stNum", where="goose.boolean == 1")

    lab = ["--file", "docker-compose.lab.yml"]
    os.chown(project / "configs/ied.toml", 1000, 1000)
    (project / "configs/ied.toml").chmod(0o600)
    assert re.search("stop_grace_period: (70s|1m10s)", compose(*lab, "config"))
    try:
        bring_up(*lab)
        assert (
            "trip by turn_fault"
            in run(*namespace, *PUBLISHER, "run", "two_turns", "--interface", "a0", "--wait-for-relay").stdout
        )
        started = run(tool("docker"), "inspect", "-f", "{{.State.StartedAt}}", "bay_ied_1", env=docker).stdout
        print("started at", started, compose(*lab, "logs", "--timestamps"))  # for the figures; not judged here
        assert "memory was not granted" not in compose(*lab, "logs")  # priority also depends on the host's cgroups
    finally:
        compose(*lab, "down", "--volumes")
