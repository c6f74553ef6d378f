"""What all commands share: their options, and where they log."""

import logging
from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[
    Path | None, typer.Option("--config", help="The settings file.", show_default="filmroom.toml")
]
DataFolder = Annotated[
    Path | None, typer.Option("--data", help="The archive's folder.", show_default="data")
]


def start_logging(level: str) -> None:
    """Libraries stay at warnings, as their debug output may quote patients' data."""
    logging.basicConfig(format="%(asctime)s %(levelname)-7s %(message)s", level=logging.WARNING)
    for name in ("app", "bridge"):
        logging.getLogger(name).setLevel(level.upper())
