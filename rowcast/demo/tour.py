"""The demo: runs a real `rowcast run` and Postgres, edits documents, and shows the tables."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg

from outbox.common.errors import RowcastError
from outbox.common.postgres import PostgresConnection
from rowcast.demo.source import SampleSource
from rowcast.embedded.folder import EmbeddedPostgres
from rowcast.terminal import tables as display

_TIMEOUT_SECONDS = 60
_ORDERS = "SELECT doc_id, rev, status, order_date FROM orders ORDER BY 1"
_ITEMS = "SELECT doc_id, name, qty, price FROM order_items ORDER BY 1, 2"
_DAMAGE = "UPDATE orders SET status = 'lost' WHERE doc_id = 'order::1'"
# A full pass comes once a day, unless it is told otherwise.
_CONFIGURATION = {"verify": {"every_seconds": 0.2}}


class _Tour:
    """The demo's script. Each scene changes documents, waits for them, and prints the tables."""

    def __init__(
        self,
        source: SampleSource,
        connection: PostgresConnection,
        pipeline: subprocess.Popen[bytes],
        log: Path,
    ) -> None:
        self._source = source
        self._connection = connection
        self._pipeline = pipeline
        self._log = log
        self._console = display.console()

    def play(self) -> None:
        documents = json.loads(
            Path(__file__).with_name("documents.json").read_text(encoding="utf-8")
        )
        order = next(document for document in documents if document["_id"] == "order::1")

        self._scene("1. Load: Rowcast designs the tables from six documents.", *documents)
        self._show(_ORDERS, _ITEMS, "SELECT doc_id, sku, price, in_stock FROM products ORDER BY 1")

        edited = {**order, "status": "shipped", "items": order["items"][:1]}
        self._scene(
            "2. Edit and delete: order::1 ships without the stools, and order::2 goes.",
            edited,
            {"_id": "order::2", "_deleted": True},
        )
        self._show(_ORDERS, _ITEMS)

        self._scene(
            "3. The application changes: orders gain a coupon, and there are refunds.",
            {**edited, "_id": "order::3", "coupon": "SPRING"},
            {"_id": "refund::1", "type": "refund", "order": "order::1", "amount": 19.99},
        )
        self._show(
            "SELECT doc_id, status, coupon FROM orders ORDER BY 1",
            "SELECT doc_id, amount FROM refunds",
            "SELECT version, summary FROM rowcast.mappings WHERE version > 1 ORDER BY 1",
        )

        odd = {**order, "_id": "order::4", "items": [{**order["items"][0], "qty": "a few"}]}
        self._scene("4. An odd value: it is kept beside its row, and counted.", odd)
        self._show(
            "SELECT doc_id, qty, _rest::text FROM order_items WHERE doc_id = 'order::4'",
            "SELECT path, reason, documents FROM rowcast.unmapped",
        )

        self._scene("5. Damage: someone edits a row. The running job finds that, and mends it.")
        self._console.print(display.plain(f"=> {_DAMAGE};", "cyan"), end="\n\n")
        self._connection.execute(_DAMAGE)
        self._wait_until(self._mended)
        self._show(
            "SELECT doc_id, detail, found_by, state FROM rowcast.differences",
            "SELECT doc_id, status FROM orders WHERE doc_id = 'order::1'",
        )
        self._console.print(
            "Now on your own data: rowcast run --infer --source "
            "http://user:password@localhost:5984/DATABASE"
        )

    def _scene(self, title: str, *documents: dict[str, object]) -> None:
        self._console.print(display.plain(title, "bold"), end="\n\n")
        self._source.save(*documents)
        self._wait_until(self._applied)

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while not condition():
            if time.monotonic() > deadline or self._pipeline.poll() is not None:
                raise RowcastError(
                    f"The demo's pipeline did not catch up. It said:\n{self._log.read_text()}"
                )
            time.sleep(0.02)

    def _applied(self) -> bool:
        query = """
            SELECT 1 FROM rowcast.jobs JOIN rowcast.backlog USING (job)
            WHERE checkpoint = %s AND waiting + claimed + delayed = 0"""
        last_seq = str(len(self._source.changes))
        try:
            return self._connection.execute(query, [last_seq]).fetchone() is not None
        except psycopg.errors.UndefinedTable:
            return False

    def _mended(self) -> bool:
        query = "SELECT 1 FROM rowcast.differences WHERE state = 'mended'"
        return self._connection.execute(query).fetchone() is not None

    def _show(self, *queries: str) -> None:
        for query in queries:
            cursor = self._connection.execute(query)
            self._console.print(display.plain(f"=> {query};", "cyan"))
            headings = [column.name for column in cursor.description or ()]
            self._console.print(display.table(headings, cursor))
            self._console.print()


@contextmanager
def _pipeline(source: SampleSource, folder: Path, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    command = [
        sys.executable,
        "-m",
        "rowcast",
        "run",
        "--source",
        source.url,
        "--infer",
        "--workers",
        "1",
    ]
    (folder / "rowcast.json").write_text(json.dumps(_CONFIGURATION))
    # The user's own settings must not point the demo at a real database.
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("ROWCAST_", "PG"))
    }
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment | {"no_proxy": "127.0.0.1"},
            stdout=output,
            stderr=output,
        )
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def tour() -> int:
    """Run the demo in a temporary folder, and return the exit status."""
    print("Starting a temporary Postgres, a sample source and `rowcast run`...\n", file=sys.stderr)
    with tempfile.TemporaryDirectory(prefix="rowcast-demo-") as name, SampleSource() as source:
        folder = Path(name)
        embedded = EmbeddedPostgres(folder / ".rowcast")
        log = folder / "run.log"
        with (
            embedded.running(),
            _pipeline(source, folder, log) as pipeline,
            psycopg.connect(embedded.url, autocommit=True) as connection,
        ):
            _Tour(source, connection, pipeline, log).play()
    return 0
