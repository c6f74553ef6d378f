"""The `filmroom` command, which wires the archive to its two protocols."""

import gc
import multiprocessing
import os
import socket
import sys
from contextlib import suppress
from typing import Annotated, Any

import orjson
import typer

from app import __version__, config, logs
from app.cli import exchange, importing, maintenance, supervisor, tokens
from app.cli.options import ConfigFile, DataFolder
from app.cli.supervisor import GRACE, Started, Supervisor
from app.config import Part, Settings
from app.errors import CannotStart, FilmroomError, Unavailable
from app.metrics import Meter
from app.services import audit
from app.services.archive import Archive
from app.services.auth import tokens as auth_tokens
from app.services.background import job_registry
from app.services.callers import operator
from app.services.exchange.network import Networks
from app.services.monitoring import syslog
from app.services.preservation import copies
from app.services.startup import opening
from app.web import client as web_client
from bridge import client as dimse_client
from bridge.scp.listener import Listener, Tally
from bridge.upper_layer import tls

NETWORKS = Networks(dimse_client, web_client)

cli = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"filmroom {__version__}")
        raise typer.Exit


@cli.callback()
def root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """A medical image archive that speaks DICOMweb and DIMSE."""


@cli.command()
def serve(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    host: Annotated[str | None, typer.Option(help="Where to listen. [default: 127.0.0.1]")] = None,
    http_port: Annotated[int | None, typer.Option(help="[default: 8080]")] = None,
    dicom_port: Annotated[int | None, typer.Option(help="[default: 11112]")] = None,
    role: Annotated[
        list[Part] | None, typer.Option(help="Run only this part; repeat for more.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Serve beyond loopback without credentials.")
    ] = False,
) -> None:
    """Run the archive until it is interrupted."""
    flags = {"data": data, "host": host, "http.port": http_port, "dicom.port": dicom_port}
    settings = config.load(
        config_file, flags | {"insecure": insecure or None, "roles": role or None}
    )
    logs.start(settings.log_level, settings.log_format)
    tls.check(settings)  # a fault in these settings should stop the start, not a worker
    with opening.prepare(Archive(settings)) as archive:
        job_registry.check(archive)
        copies.check_not_ahead(archive)
        is_exposed = Part.WEB in settings.roles and settings.exposed and not settings.insecure
        if is_exposed and not auth_tokens.has_credentials(archive):
            raise CannotStart(
                "Other machines could reach the archive, and it has no credentials. Run "
                "filmroom token create NAME --role admin, or set oidc.issuer, or pass --insecure."
            )
        wanted = {
            Part.WEB: (settings.http.port, "--http-port"),
            Part.DIMSE: (settings.dicom.port, "--dicom-port"),
        }
        ports = {
            part: supervisor.listen(settings.host, *port)
            for part, port in wanted.items()
            if part in settings.roles
        }
        if Part.DIMSE in ports:  # which may have been picked just now
            dicom = settings.dicom.model_copy(update={"port": ports[Part.DIMSE].getsockname()[1]})
            settings = settings.model_copy(update={"dicom": dicom})
        _audit(archive, audit.STARTED)
        _workers(settings, ports).run(lambda: _announce(settings, ports, archive.is_new))
        _audit(archive, audit.STOPPED)
        with suppress(FilmroomError):
            syslog.forward(archive)


def _audit(archive: Archive, kind: audit.Kind) -> None:
    with suppress(Unavailable):  # a full disk must not keep the archive from serving what it has
        archive.catalog.write(lambda connection: audit.write(connection, operator(), kind))
    archive.disconnect()


def _workers(settings: Settings, ports: dict[Part, socket.socket]) -> Supervisor:
    from app.web import application  # which the other commands start quicker without
    from app.web.server import Server

    workers, tally = Supervisor(), Tally(settings.dicom.workers)
    loads: Any = multiprocessing.RawArray("i", settings.http.workers)
    meter = Meter(settings.http.workers + settings.dicom.workers + 1)

    def opened(row: int) -> Archive:
        meter.use_row(row)
        return Archive(settings, meter)

    def is_ready() -> bool:
        return Part.DIMSE not in settings.roles or workers.is_serving(Part.DIMSE)

    def web_worker(index: int, started: Started) -> None:
        with opened(index) as archive:
            app = application.create(archive, NETWORKS, is_ready)
            server = Server(app, settings, GRACE, loads, index)
            started(lambda: setattr(server, "should_exit", True))
            server.run([ports[Part.WEB]])

    def dimse_worker(index: int, started: Started) -> None:
        os.nice(5)  # On busy cores, a person at a viewer goes before a device that is sending.
        with opened(settings.http.workers + index) as archive:
            listener = Listener(archive, NETWORKS, ports[Part.DIMSE], tally, index)
            started(listener.stop)
            listener.run(GRACE)

    def job_worker(_: int, started: Started) -> None:
        with opened(-1) as archive:
            runner = job_registry.runner(archive, NETWORKS)
            started(runner.stop)
            runner.run(GRACE)
            archive.reserve.release()

    for part, count, work in (
        (Part.JOBS, 1, job_worker),
        (Part.WEB, settings.http.workers, web_worker),
        (Part.DIMSE, settings.dicom.workers, dimse_worker),
    ):
        workers.add(part, count if part in settings.roles else 0, work)
    gc.freeze()  # what is loaded by now stays shared with the workers, and is never scanned again
    return workers


cli.command("import")(importing.import_files)
for name, command in exchange.COMMANDS.items():
    cli.command(name)(command)
for command in maintenance.COMMANDS:
    cli.command()(command)
cli.add_typer(tokens.cli, name="token")


@cli.command("openapi")
def print_openapi() -> None:
    """Print the OpenAPI document."""
    from app.web import application
    from app.web.api.openapi import build_document

    document = build_document(application.table_routes())
    layout = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
    sys.stdout.buffer.write(orjson.dumps(document, option=layout))


def main() -> None:
    try:
        cli(prog_name="filmroom", obj=NETWORKS)
    except FilmroomError as error:
        sys.exit(f"filmroom: {error}")


def _announce(settings: Settings, ports: dict[Part, socket.socket], is_new: bool) -> None:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    at = {part: f"{host}:{port.getsockname()[1]}" for part, port in ports.items()}
    url = Part.WEB in at and f"{'https' if settings.http.tls else 'http'}://{at[Part.WEB]}"
    lines = {
        "Console": url and f"{url}/",
        "DICOMweb": url and f"{url}/dicomweb",
        "API docs": url and f"{url}/docs",
        "Public": url and settings.http.public_url,
        "DIMSE": Part.DIMSE in at and f"{settings.dicom.ae_title} at {at[Part.DIMSE]}",
        "Files": settings.storage.url,
        "Data": settings.data.resolve(),
        "Note": is_new and "There was no archive here, so this one is new and empty",
    }
    listed = "".join(f"\n  {name:<10}{value}" for name, value in lines.items() if value)
    print(f"Filmroom {__version__} is ready{listed}", flush=True)
