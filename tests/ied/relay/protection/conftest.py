import pytest

from ied.study import campaign
from ied.study.cases import CLASSES
from ied.study.draw import CaseClass


@pytest.fixture
def trip_s(monkeypatch):
    """Of a class of cases that only a test draws, on the fleet."""

    def run(build, seed, faulty=False, voltages=True):
        monkeypatch.setitem(CLASSES, build.__name__, CaseClass(build, faulty))
        return campaign.run_case(None, campaign.Conditions(voltages=voltages), build.__name__, seed).trip_s

    return run
