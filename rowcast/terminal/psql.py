"""Runs psql, with the password in its environment and not among its arguments."""

import os
import shutil
import signal
import subprocess
from collections.abc import Sequence

from psycopg.conninfo import make_conninfo

from outbox.common.errors import UsageError
from outbox.settings import OutboxSettings
from rowcast.embedded.server import bundled_programs


def run_psql(outbox: OutboxSettings, arguments: Sequence[str]) -> int:
    parameters = dict(outbox.address.parameters)
    environment = dict(os.environ)
    if password := parameters.pop("password", None):
        environment["PGPASSWORD"] = password
    if "sslpassword" in parameters:
        raise UsageError(
            "psql would show sslpassword among its arguments. Put it in a service file."
        )
    # The bundled psql has neither TLS nor line editing.
    program = shutil.which("psql") or str(bundled_programs() / "psql")
    # Ctrl-C is for psql, which cancels a query with it.
    signal.signal(signal.SIGINT, lambda *_: None)
    command = [program, "--dbname", make_conninfo(**parameters), *arguments]
    return subprocess.run(command, env=environment).returncode
