"""The `filmroom` command, which wires the archive to its two protocols."""

import gc
import multiprocessing
import socket
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

import orjson
import typer

from app import __version__, config, logs
from app.cli import care, importing, sending, supervisor, tokens
from app.cli.options import ConfigFile, DataFolder
from app.cli.supervisor import GRACE, Started, Supervisor
from app.config import Settings
from app.errors import CannotStart, FilmroomError, Unavailable
from app.metrics import Meter
from app.services import access, audit, commitment, custody, peers, syslog
from app.services.archive import Archive
from app.services.callers import operator
from app.services.jobs import DAY, Runner, Work
from bridge import outgoing, tls
from bridge.listener import Listener, Tally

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
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Serve beyond loopback without credentials.")
    ] = False,
) -> None:
    """Run the archive until it is interrupted."""
    flags = {"data": data, "host": host, "http.port": http_port, "dicom.port": dicom_port}
    settings = config.load(config_file, flags | {"insecure": insecure or None})
    logs.start(settings.log_level, settings.log_format)
    tls.check(settings)  # a fault in these settings should stop the start, not a worker
    with Archive(settings).prepare() as archive:
        if settings.exposed and not settings.insecure and not access.has_credentials(archive):
            raise CannotStart(
                "Other machines could reach the archive, and it has no credentials. Run "
                "filmroom token create NAME --role admin, or set oidc.issuer, or pass --insecure."
            )
        http = supervisor.listen(settings.host, settings.http.port, "--http-port")
        dimse = supervisor.listen(settings.host, settings.dicom.port, "--dicom-port")
        _audit(archive, audit.STARTED)
        _workers(settings, http, dimse).run(lambda: _announce(settings, http, dimse))
        _audit(archive, audit.STOPPED)
        with suppress(FilmroomError):
            syslog.forward(archive)


def _audit(archive: Archive, kind: audit.Kind) -> None:
    with suppress(Unavailable):  # a full disk must not keep the archive from serving what it has
        archive.catalog.write(lambda connection: audit.write(connection, operator(), kind))
    archive.catalog.close()  # a connection must not cross a fork


def _workers(settings: Settings, http: socket.socket, dimse: socket.socket) -> Supervisor:
    from app.web import application  # which the other commands start quicker without
    from app.web.server import Server

    workers, tally = Supervisor(), Tally(settings.dicom.workers)
    loads: Any = multiprocessing.RawArray("i", settings.http.workers)
    meter = Meter(settings.http.workers + settings.dicom.workers + 1)

    def opened(row: int) -> Archive:
        meter.use_row(row)
        return Archive(settings, meter)

    def web_worker(index: int, started: Started) -> None:
        with opened(index) as archive:
            app = application.create(archive, outgoing, lambda: workers.is_serving("DIMSE"))
            server = Server(app, settings, GRACE, loads, index)
            started(lambda: setattr(server, "should_exit", True))
            server.run([http])

    def dimse_worker(index: int, started: Started) -> None:
        with opened(settings.http.workers + index) as archive:
            listener = Listener(archive, dimse, tally, index)
            started(listener.stop)
            listener.run(GRACE)

    def job_worker(_: int, started: Started) -> None:
        with opened(-1) as archive:
            kinds: dict[str, Work] = {
                peers.SEND: partial(peers.run_send, archive, outgoing),
                commitment.COMMIT: partial(commitment.run, archive, outgoing),
                custody.VERIFY: partial(custody.run_verify, archive),
            }
            runner = Runner(archive, kinds, {custody.VERIFY: settings.verify_days * DAY})
            if settings.audit.syslog:
                threading.Thread(target=syslog.keep_forwarding, args=[archive], daemon=True).start()
            started(runner.stop)
            runner.run(GRACE)

    workers.add("job", 1, job_worker)
    workers.add("web", settings.http.workers, web_worker)
    workers.add("DIMSE", settings.dicom.workers, dimse_worker)
    gc.freeze()  # what is loaded by now stays shared with the workers, and is never scanned again
    return workers


cli.command("import")(importing.import_files)
for command in (sending.echo, sending.send, care.verify, care.reindex, care.backup, care.restore):
    cli.command()(command)
cli.add_typer(tokens.cli, name="token")


@cli.command("openapi")
def print_openapi() -> None:
    """Print the OpenAPI document."""
    from app.web import application, openapi

    layout = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
    sys.stdout.buffer.write(orjson.dumps(openapi.document(application.routes()), option=layout))


def main() -> None:
    try:
        cli(prog_name="filmroom", obj=outgoing)
    except FilmroomError as error:
        sys.exit(f"filmroom: {error}")


def _announce(settings: Settings, http: socket.socket, dimse: socket.socket) -> None:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    url = f"{'https' if settings.http.tls else 'http'}://{host}:{http.getsockname()[1]}"
    lines = [
        f"Filmroom {__version__} is ready",
        f"  DICOMweb  {url}/dicomweb",
        f"  API docs  {url}/docs",
        f"  DIMSE     {settings.dicom.ae_title} at {host}:{dimse.getsockname()[1]}",
        f"  Data      {settings.data.resolve()}",
        *([f"  Public    {settings.http.public_url}"] if settings.http.public_url else []),
    ]
    print("\n".join(lines), flush=True)
