"""Runs the command in a process forked from one that has imported it, which saves most of its time."""

import multiprocessing
import os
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


def run(arguments, cwd, env, timeout):
    """Like `subprocess.run`, with the output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _context.Process(target=_main, args=(arguments, cwd, env, outputs))
        process.start()
        process.join(timeout)
        if process.is_alive():
            process.kill()
            raise subprocess.TimeoutExpired(arguments, timeout, stderr=outputs[1].read_text())
        texts = [output.read_text() for output in outputs]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _main(arguments, cwd, env, outputs):
    from rowcast.cli import main

    for descriptor, output in enumerate(outputs, 1):
        os.dup2(os.open(output, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    # Unlike a file of authorities, a folder is not read until one is needed. No test trusts any.
    os.environ.pop("SSL_CERT_FILE", None)
    os.environ["SSL_CERT_DIR"] = str(outputs[0].parent)
    sys.argv = ["rowcast", *arguments]
    main()
