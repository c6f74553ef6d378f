"""DCMTK's dcmprscp as a printer on loopback."""

from contextlib import contextmanager

from tests.rig import tools

_SETTINGS = """
[[GENERAL]]
[DATABASE]
Directory = {folder}
[[COMMUNICATION]]
[PRINTER]
Type = LOCALPRINTER
Aetitle = PRINTER
Hostname = 127.0.0.1
Port = {port}
"""


@contextmanager
def dcmtk_printer(folder, abilities):
    """Yields its port. `abilities` are lines of its settings, and its films go to `folder`."""
    port, settings = tools.free_port(), folder / "printer.cfg"
    settings.write_text(_SETTINGS.format(folder=folder, port=port) + abilities)
    with tools.listening("dcmprscp", port, "-c", settings, "-p", "PRINTER"):
        yield port
