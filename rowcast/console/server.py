"""Runs the console's web server."""

import socket
import threading
from collections.abc import Sequence

from outbox.common.errors import UsageError
from outbox.database import Database
from outbox.migrate import ensure_current
from rowcast.config.jobs import Job
from rowcast.outboxes import by_outbox, embedded_server

try:
    import uvicorn

    from rowcast.console.app import Console, application
    from rowcast.console.guard import is_loopback
except ImportError:
    raise UsageError(
        'The console needs a web server. In Rowcast\'s folder, run: pip install ".[console]"'
    ) from None

_MIN_TOKEN_LENGTH = 16


def serve(
    jobs: Sequence[Job],
    only_job: str | None,
    host: str,
    port: int,
    token: str | None,
    host_names: Sequence[str],
) -> None:
    """Serve the console until a signal stops it. Any address but loopback needs a token."""
    if not is_loopback(host) and len(token or "") < _MIN_TOKEN_LENGTH:
        raise UsageError(
            f"On {host} others can reach the console, so it needs a token of at least "
            f"{_MIN_TOKEN_LENGTH} characters. Set ROWCAST_CONSOLE_TOKEN."
        )
    listener = _listen(host, port)
    embedded = any(job.embedded_outbox or job.embedded_target for job in jobs)
    with listener, embedded_server(embedded, create=True):
        for settings, group in by_outbox(jobs):
            if group[0].embedded_outbox:
                with Database(settings) as database:
                    ensure_current(database)
        console = Console(jobs, only_job)
        threading.Thread(target=console.poll_status, daemon=True).start()
        print(f"The console is at {_url(host, listener)}", flush=True)
        app = application(console, token, [host, *host_names])
        config = uvicorn.Config(
            app, log_config=None, ws="none", lifespan="off", timeout_graceful_shutdown=2
        )
        uvicorn.Server(config).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise UsageError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Give another --port."
        ) from None


def _url(host: str, listener: socket.socket) -> str:
    _, port, *_ = listener.getsockname()
    if listener.family == socket.AF_INET6:
        return f"http://[{host}]:{port}/"
    return f"http://{host}:{port}/"
