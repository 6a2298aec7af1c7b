"""The settings file, as pydantic models."""

from ied.settings.relay import SIDE_NAMES, Settings, load_settings

__all__ = ["SIDE_NAMES", "Settings", "load_settings"]
