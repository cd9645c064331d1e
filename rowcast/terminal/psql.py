"""Runs psql for `rowcast sql`."""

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
    """Run psql on the outbox database, and return its exit status.

    The password goes in the environment, because other users can see a process's arguments.
    """
    parameters = dict(outbox.address.parameters)
    environment = dict(os.environ)
    password = parameters.pop("password", None)
    if password:
        environment["PGPASSWORD"] = password
    if "sslpassword" in parameters:
        raise UsageError(
            "psql would show sslpassword among its arguments. Put it in a service file."
        )
    # Prefer the system's psql: the bundled one has neither TLS nor line editing.
    program = shutil.which("psql") or str(bundled_programs() / "psql")
    # Leave Ctrl-C to psql, which uses it to cancel a query.
    signal.signal(signal.SIGINT, lambda *_: None)
    command = [program, "--dbname", make_conninfo(**parameters), *arguments]
    return subprocess.run(command, env=environment).returncode
