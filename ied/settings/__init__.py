"""The settings file, as pydantic models."""

from ied.settings.relay import Settings, load_settings

__all__ = ["Settings", "load_settings"]
