"""The public Python API, for scripts and notebooks. docs/python.md describes it."""

from ied.research.files import read, write
from ied.research.plots import plot
from ied.research.relay import Alarm, Finding, Outcome, correct_ct, run
from ied.research.waveforms import Waveforms
from ied.settings import Settings, load_settings
from ied.settings.relay import enabled_functions
from ied.study.research import Case, Comparison, campaign, export_dataset, simulate
from ied.study.warm_up import warm_up
from processbus.errors import InputError
from processbus.support.kernel import on_first_compilation

on_first_compilation(lambda: warm_up(enabled_functions(load_settings("ied")), everything=False))

__all__ = [
    "Alarm", "Case", "Comparison", "Finding", "InputError", "Outcome", "Settings", "Waveforms",
    "campaign", "correct_ct", "export_dataset", "load_settings", "plot", "read", "run", "simulate", "write",
]  # fmt: skip
