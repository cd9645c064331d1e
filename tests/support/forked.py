"""Runs the command in a process forked from one that has imported it, which saves most of its time."""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [
        __name__,
        *("rowcast.cli", "rowcast.check", "rowcast.service.dry_run", "rowcast.verify.resync"),
        *("rowcast.mapping_tools.infer", "rowcast.status.view", "httpcore"),
    ]
)


class Forked:
    """Like `subprocess.Popen` with a session of its own. `outputs` are the paths of stdout and stderr."""

    def __init__(self, arguments, cwd, env, outputs):
        self.arguments = arguments
        started, sender = _context.Pipe(duplex=False)
        self._process = _context.Process(target=_main, args=(arguments, cwd, env, outputs, sender))
        self._process.start()
        sender.close()
        # Its process group must exist before anyone signals that.
        started.recv()
        self.pid, self.kill = self._process.pid, self._process.kill
        self.terminate = self._process.terminate

    @property
    def returncode(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self._process.is_alive():
            raise subprocess.TimeoutExpired(self.arguments, timeout)
        return self.returncode


def run(arguments, cwd, env, timeout):
    """Like `subprocess.run`, with the output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = Forked(arguments, cwd, env, outputs)
        try:
            status = process.wait(timeout)
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)
                print(outputs[1].read_text())
        return subprocess.CompletedProcess(arguments, status, *map(Path.read_text, outputs))


def _main(arguments, cwd, env, outputs, started):
    from rowcast.cli import main

    os.setsid()
    for descriptor, output in enumerate(outputs, 1):
        os.dup2(os.open(output, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    started.send(True)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["rowcast", *arguments]
    main()
