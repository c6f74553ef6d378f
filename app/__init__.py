"""Filmroom, a medical image archive. Start reading at `app.main`."""

from importlib.metadata import version

__version__ = version("filmroom")
