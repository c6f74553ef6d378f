"""What all commands share."""

from pathlib import Path
from typing import Annotated

import typer

from app import config
from app.services.archive import Archive, Use

ConfigFile = Annotated[
    Path | None, typer.Option("--config", help="The settings file.", show_default="filmroom.toml")
]
DataFolder = Annotated[
    Path | None, typer.Option("--data", help="The archive's folder.", show_default="data")
]


def opened(config_file: Path | None, data: Path | None, use: Use = "any") -> Archive:
    return Archive(config.load(config_file, {"data": data})).prepare(use)
