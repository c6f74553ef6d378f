"""Filmroom, a medical image archive. Start at `app.main`, or at docs/architecture.md."""

from importlib.metadata import version

from app.moved_names import importer

__version__ = version("filmroom")

importer.install()
