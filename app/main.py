"""Define the `filmroom` command, whose `serve` connects the archive to its two protocols."""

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
from app.cli.supervisor import GRACE_SECONDS, OnStarted, Supervisor
from app.config import NodeRole, Settings
from app.errors import CannotStart, FilmroomError
from app.metrics import Meter
from app.services import audit
from app.services.archive import Archive
from app.services.auth import tokens as auth_tokens
from app.services.background import job_registry, rule_checks
from app.services.callers import operator
from app.services.exchange.network import Networks
from app.services.monitoring import syslog
from app.services.preservation import bucket_versions, copies
from app.services.startup import opening
from app.web import client as web_client
from bridge import client as dimse_client
from bridge.scp.listener import Listener, WorkerCounts
from bridge.upper_layer import tls

NETWORKS = Networks(dimse_client, web_client)

cli = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(is_requested: bool) -> None:
    if is_requested:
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
        list[NodeRole] | None, typer.Option(help="Run only this part; repeat for more.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Serve beyond loopback without credentials.")
    ] = False,
) -> None:
    """Run the archive until it is interrupted."""
    flags = {
        "data": data,
        "host": host,
        "http.port": http_port,
        "dicom.port": dicom_port,
        "insecure": insecure or None,  # None leaves the setting to the variables and the file
        "roles": role or None,
    }
    settings = config.load(config_file, flags)
    logs.start(settings.log_level, settings.log_format)
    tls.check_settings(settings)  # a fault in these settings should stop the start, not a worker
    with opening.prepare(Archive(settings)) as archive:
        rule_checks.check_rules(archive)
        copies.check_not_ahead(archive)
        _refuse_exposure_without_credentials(archive, settings)
        sockets = _open_sockets(settings)
        if NodeRole.DIMSE in sockets:  # whose port the system picks if the setting is 0
            settings = _with_dicom_port(settings, _port_of(sockets[NodeRole.DIMSE]))
        _warn_operator(archive)
        _record_audit_event(archive, audit.STARTED)
        workers = _create_workers(settings, sockets)
        workers.run(on_ready=lambda: _print_ready_banner(settings, sockets, archive.is_new))
        _record_audit_event(archive, audit.STOPPED)
        with suppress(FilmroomError):
            syslog.forward(archive)


def _refuse_exposure_without_credentials(archive: Archive, settings: Settings) -> None:
    needs_credentials = (
        NodeRole.WEB in settings.roles and settings.exposed and not settings.insecure
    )
    if needs_credentials and not auth_tokens.has_credentials(archive):
        raise CannotStart(
            "Other machines could reach the archive, and it has no credentials. Run "
            "filmroom token create NAME --role admin, or set oidc.issuer, or pass --insecure."
        )


def _warn_operator(archive: Archive) -> None:
    """Say where the archive protects less than its operator may believe."""
    warnings = bucket_versions.purge_warnings(archive)
    open_dimse = auth_tokens.open_dimse_warning(archive.settings)
    serves_dimse = NodeRole.DIMSE in archive.settings.roles
    if open_dimse and serves_dimse and auth_tokens.has_credentials(archive):
        warnings.append(open_dimse)
    for warning in warnings:
        archive.notify_operator(warning)


def _open_sockets(settings: Settings) -> dict[NodeRole, socket.socket]:
    """Open a listening socket for each protocol that this node serves. Workers inherit them."""
    sockets = {}
    if NodeRole.WEB in settings.roles:
        sockets[NodeRole.WEB] = supervisor.listen(settings.host, settings.http.port, "--http-port")
    if NodeRole.DIMSE in settings.roles:
        sockets[NodeRole.DIMSE] = supervisor.listen(
            settings.host, settings.dicom.port, "--dicom-port"
        )
    return sockets


def _port_of(listening_socket: socket.socket) -> int:
    return int(listening_socket.getsockname()[1])


def _with_dicom_port(settings: Settings, port: int) -> Settings:
    dicom = settings.dicom.model_copy(update={"port": port})
    return settings.model_copy(update={"dicom": dicom})


def _record_audit_event(archive: Archive, kind: audit.Kind) -> None:
    """Record the start or the stop, and disconnect so that no worker inherits a connection."""
    archive.audit_trail.record_now(operator(), kind)
    archive.disconnect()


def _create_workers(settings: Settings, sockets: dict[NodeRole, socket.socket]) -> Supervisor:
    """Return a supervisor with the workers for this node's roles. None of them is started yet."""
    # These are imported here so that the other commands start quicker.
    from app.web import application
    from app.web.server import Server

    workers = Supervisor()
    # These three are in memory that the workers share.
    association_counts = WorkerCounts(settings.dicom.workers)
    web_loads: Any = multiprocessing.RawArray("i", settings.http.workers)
    meter = Meter(settings.http.workers + settings.dicom.workers + 1)

    def open_worker_archive(meter_row: int) -> Archive:
        """Open a worker's archive. The meter's rows go to web, DIMSE and jobs, in that order."""
        meter.use_row(meter_row)
        archive = Archive(settings, meter)
        archive.audit_trail.resume()
        return archive

    def is_dimse_ready() -> bool:
        return NodeRole.DIMSE not in settings.roles or workers.is_serving(NodeRole.DIMSE)

    def web_worker(index: int, started: OnStarted) -> None:
        with open_worker_archive(meter_row=index) as archive:
            app = application.create_app(archive, NETWORKS, is_dimse_ready)
            server = Server(app, settings, GRACE_SECONDS, web_loads, index)

            def stop() -> None:
                server.should_exit = True

            started(stop)
            server.run([sockets[NodeRole.WEB]])

    def dimse_worker(index: int, started: OnStarted) -> None:
        os.nice(5)  # On busy cores, a person at a viewer goes before a device that is sending.
        with open_worker_archive(meter_row=settings.http.workers + index) as archive:
            listener = Listener(
                archive, NETWORKS, sockets[NodeRole.DIMSE], association_counts, index
            )
            started(listener.stop)
            listener.run(GRACE_SECONDS)

    def job_worker(_: int, started: OnStarted) -> None:
        with open_worker_archive(meter_row=-1) as archive:
            runner = job_registry.create_runner(archive, NETWORKS)
            started(runner.stop)
            runner.run(GRACE_SECONDS)
            archive.reserve.release()

    if NodeRole.JOBS in settings.roles:
        workers.add(NodeRole.JOBS, 1, job_worker)
    if NodeRole.WEB in settings.roles:
        workers.add(NodeRole.WEB, settings.http.workers, web_worker)
    if NodeRole.DIMSE in settings.roles:
        workers.add(NodeRole.DIMSE, settings.dicom.workers, dimse_worker)
    gc.freeze()  # what is loaded by now stays shared with the workers, and is never scanned again
    return workers


def _print_ready_banner(
    settings: Settings, sockets: dict[NodeRole, socket.socket], is_new: bool
) -> None:
    """Print where the archive can be reached, and where it keeps its data."""
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    lines = {}
    if NodeRole.WEB in sockets:
        scheme = "https" if settings.http.tls else "http"
        url = f"{scheme}://{host}:{_port_of(sockets[NodeRole.WEB])}"
        lines["Console"] = f"{url}/"
        lines["DICOMweb"] = f"{url}/dicomweb"
        lines["API docs"] = f"{url}/docs"
        if settings.http.public_url:
            lines["Public"] = settings.http.public_url
    if NodeRole.DIMSE in sockets:
        lines["DIMSE"] = f"{settings.dicom.ae_title} at {host}:{_port_of(sockets[NodeRole.DIMSE])}"
    if settings.storage.url:
        lines["Files"] = settings.storage.url
    lines["Data"] = str(settings.data.resolve())
    if is_new:
        lines["Note"] = "There was no archive here, so this one is new and empty"
    details = "".join(f"\n  {label:<10}{text}" for label, text in lines.items())
    print(f"Filmroom {__version__} is ready{details}", flush=True)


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
    """Run the command line. An error that the archive can explain gets no traceback."""
    try:
        cli(prog_name="filmroom", obj=NETWORKS)
    except FilmroomError as error:
        sys.exit(f"filmroom: {error}")
