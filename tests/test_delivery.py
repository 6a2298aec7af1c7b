"""What users install: the wheel, a git URL, and the containers on a Docker engine of the test's own."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support import PUBLISHER, ROOT, assert_tshark_is_content, run, tool, tshark, wait_for

pytestmark = pytest.mark.slow
SOURCES = ["pyproject.toml", "README.md", "configs", "ied", "processbus", "sv_publisher"]
DOCKER_FILES = ["Dockerfile", ".dockerignore", "docker-compose.yml", "docker-compose.lab.yml"]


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


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_install_runs_the_demo_outside_the_checkout(kind, wheels, tmp_path):
    target = next(wheels.glob("transformer_ied-*.whl"))
    if kind == "git":
        source, git = (
            copy_of_project(tmp_path / "source"),
            [tool("git"), "-c", "user.name=test", "-c", "user.email=test@example.org"],
        )
        for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
            run(*git, *arguments, cwd=source)
        target = f"git+{source.as_uri()}"
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(
        tmp_path / "venv/bin/pip",
        "install",
        "--quiet",
        "--no-compile",
        "--no-index",
        "--find-links",
        wheels,
        target,
        env=clean,
    )
    output = run(tmp_path / "venv/bin/ied", "demo", cwd=tmp_path, env=clean).stdout
    assert re.search(r"compiling.*breakers open.*trip by differential.*The relay's report", output, re.S), output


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
            tool("docker-compose"), *arguments, cwd=project, env=docker | {"INTERFACE": "a1", "CAPTURE_SECONDS": "300"}
        ).stdout

    def healthy(service):
        return (
            run(tool("docker"), "inspect", "-f", "{{.State.Health.Status}}", f"bay_{service}_1", env=docker).stdout
            == "healthy\n"
        )

    try:
        compose("--profile", "capture", "up", "--detach", "--no-build")
        wait_for(lambda: "breakers open" in compose("logs") and "capturing" in compose("--profile", "capture", "logs"))
        wait_for(lambda: healthy("ied") and healthy("simulator"))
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
    try:
        compose(*lab, "up", "--detach", "--no-build")
        assert (
            "trip by turn_fault"
            in run(*namespace, *PUBLISHER, "run", "two_turns", "--interface", "a0", "--wait-for-relay").stdout
        )
        assert "memory was not granted" not in compose(*lab, "logs")  # priority also depends on the host's cgroups
    finally:
        compose(*lab, "down", "--volumes")
