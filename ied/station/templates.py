"""The templates and static files that ship with the package. Whatever is filled in is escaped."""

from pathlib import Path

import jinja2

ASSETS = Path(__file__).with_name("assets")
TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(ASSETS), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
