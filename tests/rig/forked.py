"""The `filmroom` command, forked from a process that has done its imports.

They are most of a start, and the tests start it hundreds of times. It is still a process of its
own, with its own folder, environment, signals and exit status.
"""

import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import sqlalchemy

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "app.main",
        "app.storage.s3",
        "app.web.api.registry",
        "app.web.application",
        "app.web.server",
        "alembic.command",
        "psycopg",
        "pytest",  # each child imports the script that the tests were started by
    ]
)


def _kill_at_write(step):
    """Have this process killed just before it writes for the `step`th time.

    Each commit counts, and each file or folder that is made, renamed or removed.
    """
    writes = itertools.count(1)

    def count(*_):
        if next(writes) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    def on_audit_event(event, arguments):
        is_written = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        is_new_folder = event == "os.mkdir" and not Path(arguments[0]).exists()
        if is_written or is_new_folder or event in ("os.rename", "os.remove", "os.rmdir"):
            count()

    sqlalchemy.event.listen(sqlalchemy.Engine, "commit", count)
    sys.dont_write_bytecode = True
    sys.addaudithook(on_audit_event)


def _run(arguments, cwd, env, outputs):
    from app.__main__ import main

    os.setsid()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for number, path in enumerate(outputs, 1):
        with Path(path).open("a") as file:
            os.dup2(file.fileno(), number)
    multiprocessing.current_process().daemon = False  # or it could have no workers
    if step := env.get("FILMROOM_TEST_KILL_AT"):
        _kill_at_write(int(step))
    sys.argv = ["filmroom", *arguments]
    main()


class Forked:
    """As much of `subprocess.Popen` as the tests use. Output is added to the named files."""

    def __init__(self, arguments, cwd, env, stdout, stderr):
        self.args = [*map(str, arguments)]
        details = self.args, cwd, env, (stdout, stderr)
        self._process = _CONTEXT.Process(target=_run, args=details, daemon=True)
        self._process.start()
        self.pid = self._process.pid
        self.terminate, self.kill = self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        os.kill(self.pid, number)
