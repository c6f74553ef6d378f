"""Caps on the memory and the processor time of a server's workers, in place of a stopwatch."""

import math
import os
import re
import resource
from contextlib import contextmanager
from pathlib import Path

from app.config import MIB


def _data_size(pid):
    return int(re.search(r"VmData:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024


def _processor_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def capped(server, mebibytes=200, seconds=3):
    """Each worker may take this much more than it has. One that passes its time is killed."""
    workers, former = server.workers, {}
    for pid in workers:
        caps = {
            resource.RLIMIT_DATA: _data_size(pid) + mebibytes * MIB,
            resource.RLIMIT_CPU: math.ceil(_processor_seconds(pid) + seconds),
        }
        for kind, cap in caps.items():
            _, ceiling = resource.prlimit(pid, kind)
            former[pid, kind] = resource.prlimit(pid, kind, (cap, ceiling))
    try:
        yield
    finally:
        for (pid, kind), limits in former.items():
            if pid in server.workers:
                resource.prlimit(pid, kind, limits)
    assert server.workers == workers and "Traceback" not in server.log
