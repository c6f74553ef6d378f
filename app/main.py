"""The `filmroom` command, which wires the archive to its two protocols."""

import gc
import socket
import sys
from functools import partial
from typing import Annotated

import orjson
import typer

from app import __version__, config
from app.cli import importing, options, sending, supervisor
from app.cli.options import ConfigFile, DataFolder
from app.cli.supervisor import GRACE, Started, Supervisor
from app.config import Settings
from app.errors import CannotStart, FilmroomError
from app.services import commitment, peers
from app.services.archive import Archive
from app.services.jobs import Runner
from app.web import application, openapi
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
    options.start_logging(settings.log_level)
    if settings.exposed and not settings.insecure:
        raise CannotStart(
            "Other machines could reach the archive, and it asks for no credentials. Put it behind "
            "a proxy that does, or on a network that you trust, and then pass --insecure."
        )
    tls.for_accepting(settings)  # a fault in these settings should stop the start, not a worker
    http = supervisor.listen(settings.host, settings.http.port, "--http-port")
    dimse = supervisor.listen(settings.host, settings.dicom.port, "--dicom-port")
    with Archive(settings).prepare():
        pass
    workers, tally = Supervisor(), Tally(settings.dicom.workers)

    def web_worker(_: int, started: Started) -> None:
        with Archive(settings) as archive:
            app = application.create(archive, outgoing, lambda: workers.is_serving("DIMSE"))
            server = application.server(app, GRACE)
            started(lambda: setattr(server, "should_exit", True))
            server.run([http])

    def dimse_worker(index: int, started: Started) -> None:
        with Archive(settings) as archive:
            listener = Listener(archive, dimse, tally, index)
            started(listener.stop)
            listener.run(GRACE)

    def job_worker(_: int, started: Started) -> None:
        with Archive(settings) as archive:
            kinds = {peers.SEND: peers.run_send, commitment.COMMIT: commitment.run}
            runner = Runner(
                archive, {kind: partial(run, archive, outgoing) for kind, run in kinds.items()}
            )
            started(runner.stop)
            runner.run(GRACE)

    workers.add("job", 1, job_worker)
    workers.add("web", settings.http.workers, web_worker)
    workers.add("DIMSE", settings.dicom.workers, dimse_worker)
    gc.freeze()  # what is loaded by now stays shared with the workers, and is never scanned again
    workers.run(lambda: _announce(settings, http, dimse))


cli.command("import")(importing.import_files)
cli.command()(sending.echo)
cli.command()(sending.send)


@cli.command("openapi")
def print_openapi() -> None:
    """Print the OpenAPI document."""
    layout = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
    sys.stdout.buffer.write(orjson.dumps(openapi.document(application.routes()), option=layout))


def main() -> None:
    try:
        cli(prog_name="filmroom", obj=outgoing)
    except FilmroomError as error:
        sys.exit(f"filmroom: {error}")


def _announce(settings: Settings, http: socket.socket, dimse: socket.socket) -> None:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    url = f"http://{host}:{http.getsockname()[1]}"
    lines = [
        f"Filmroom {__version__} is ready",
        f"  DICOMweb  {url}/dicomweb",
        f"  API docs  {url}/docs",
        f"  DIMSE     {settings.dicom.ae_title} at {host}:{dimse.getsockname()[1]}",
        f"  Data      {settings.data.resolve()}",
        *([f"  Public    {settings.http.public_url}"] if settings.http.public_url else []),
    ]
    print("\n".join(lines), flush=True)
