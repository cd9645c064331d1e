"""What Rowcast is measured against. Each returns documents per second."""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pymysql

from bench.workload import COLUMNS, rows_of


def baseline(database, workload):
    """One connection, prepared statements, relaxed commits, and a transaction per document."""
    updated = COLUMNS["orders"].split(", ")[1:]
    if database.engine == "postgres":
        connection = database.connect(prepare_threshold=0, options="-c synchronous_commit=off")
        conflict = "ON CONFLICT (doc_id) DO UPDATE SET "
        conflict += ", ".join(f"{c} = excluded.{c}" for c in updated)
    else:
        # PyMySQL cannot prepare, and MySQL cannot relax one connection's commits.
        connection = pymysql.connect(
            host="127.0.0.1", port=urlsplit(database.url).port, user="root", database=database.name
        )
        conflict = f"ON DUPLICATE KEY UPDATE {', '.join(f'{c} = VALUES({c})' for c in updated)}"
    documents = list(workload.documents())
    started = time.perf_counter()
    with connection, connection.cursor() as cursor:
        for order in documents:
            for table, rows in rows_of(order).items():
                if table != "orders":
                    cursor.execute(f"DELETE FROM {table} WHERE order_doc_id = %s", [order["_id"]])
                values = ", ".join([f"({', '.join(['%s'] * len(rows[0]))})"] * len(rows))
                insert = f"INSERT INTO {table} ({COLUMNS[table]}) VALUES {values}"
                cursor.execute(
                    f"{insert} {conflict if table == 'orders' else ''}",
                    [v for row in rows for v in row],
                )
            connection.commit()
    return workload.count / (time.perf_counter() - started)


def ceiling(database, workload):
    """COPY of ready-made bytes over two connections."""
    halves = [{table: [] for table in COLUMNS} for _ in range(2)]
    for number, order in enumerate(workload.documents()):
        for table, rows in rows_of(order).items():
            halves[number % 2][table] += ["\t".join(map(str, row)) + "\n" for row in rows]
    ready = [{table: "".join(lines).encode() for table, lines in half.items()} for half in halves]

    def load(half):
        with database.connect(options="-c synchronous_commit=off") as connection:
            for table, data in half.items():
                with connection.cursor().copy(
                    f"COPY {table} ({COLUMNS[table]}) FROM STDIN"
                ) as copy:
                    copy.write(data)

    started = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(load, ready))
    return workload.count / (time.perf_counter() - started)


def download(url, workload):
    """curl reads the whole feed, with its documents, and keeps nothing."""
    # The URL has a password, so it is no argument.
    config = f'url = "{url}/_changes?include_docs=true"'
    started = time.perf_counter()
    command = ["curl", "--silent", "--fail", "--config", "-"]
    subprocess.run(command, input=config, text=True, stdout=subprocess.DEVNULL, check=True)
    return workload.count / (time.perf_counter() - started)
