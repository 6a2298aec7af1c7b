"""The protecting process."""
