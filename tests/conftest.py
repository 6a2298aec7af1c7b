import contextlib
import os
import re
import subprocess
from urllib.parse import urlsplit

import hypothesis
import pytest

from sv_publisher.export import scenario_frames, write_capture
from sv_publisher.scenario import load_scenario
from tests.support import need_root, run, tool, wait_for

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


# These play many whole scenarios, captures or plans through the product, so they are no unit tests either.
WHOLE_RUNS = re.compile(
    r"/(study|research|testset)/|test_real_captures|"
    r"test_(streams|station|fleet|files|wiring|properties|transformer|supply|bays|docs|public_data)\.py"
)


def pytest_collection_modifyitems(items):
    for item in items:
        starts_commands = {"IED", "PUBLISHER", "executable"} & set(item.function.__code__.co_names)
        if starts_commands or {"start", "namespace"} & set(item.fixturenames) or WHOLE_RUNS.search(item.nodeid):
            item.add_marker("system")


@pytest.fixture(scope="session")
def fault_capture(tmp_path_factory):
    path = tmp_path_factory.mktemp("captures") / "turn_fault.pcap"
    write_capture(path, scenario_frames(load_scenario("turn_fault")))
    return path


class Program:
    def __init__(self, arguments, log, environment):
        self._log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                list(map(str, arguments)),
                stdout=file,
                stderr=subprocess.STDOUT,
                cwd=log.parent,
                env=os.environ | environment,
            )

    @property
    def output(self):
        return self._log.read_text()

    def says(self, text, times=1):
        """The line on which it does."""

        def lines():
            ended = self.process.poll() is not None
            found = [line for line in self.output.splitlines() if text in line]
            assert len(found) >= times or not ended, self.output
            return found[times - 1 :]

        try:
            return wait_for(lines, 240 if "compiling" in self.output or text == "protecting" else 60)[0]
        except AssertionError:
            pytest.fail(f"{text!r} never came in:\n{self.output}")

    def stop(self):
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(20)
        self.process.kill()
        return self.process.wait()


@pytest.fixture
def ahead_of_other_tests():
    """And so are the programs that it starts: a simulator that is starved is a silent merging unit."""
    usual = os.getpriority(os.PRIO_PROCESS, 0)
    with contextlib.suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, 0, -10)
    yield
    os.setpriority(os.PRIO_PROCESS, 0, usual)


@pytest.fixture
def start(tmp_path, ahead_of_other_tests):
    programs = []

    def start_program(*arguments, **environment):
        programs.append(Program(arguments, tmp_path / f"{len(programs)}.log", environment))
        return programs[-1]

    yield start_program
    for program in programs:
        program.stop()
    ours = [program for program in programs if "dask" not in program.process.args]
    assert not [program.output for program in ours if "Traceback" in program.output]


@pytest.fixture
def namespace():
    """The prefix of a command that runs in a new network namespace, with the veth pairs a0-a1 and b0-b1."""
    need_root()
    name = f"ied-test-{os.getpid()}"
    run(tool("ip"), "netns", "add", name)
    inside = [tool("nsenter"), f"--net=/run/netns/{name}"]
    try:
        run(*inside, "sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6 || true")
        for pair in "ab":
            run(*inside, "ip", "link", "add", f"{pair}0", "type", "veth", "peer", "name", f"{pair}1")
        for interface in ("lo", "a0", "a1", "b0", "b1"):
            run(*inside, "ip", "link", "set", interface, "up")
        yield inside
    finally:
        run(tool("ip"), "netns", "delete", name)


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    chromium, problems = tool("chromium"), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        context = browser.new_context(viewport={"width": 1240, "height": 860})
        context.set_default_timeout(60_000)
        context.on("weberror", problems.append)
        context.on("dialog", problems.append)
        context.on(
            "request",
            lambda request: urlsplit(request.url).hostname in (None, "127.0.0.1") or problems.append(request.url),
        )
        yield context.new_page()
        browser.close()
    assert not problems
