"""One job on 2,000 databases of a real CouchDB, whose documents share ids."""

import random
import threading
import time
from contextlib import closing

from bench.stage import cpu_seconds, family, peak_megabytes
from tests.support.rig import ROWCAST, Rig
from tests.support.sources.many import open_many
from tests.support.waiting import wait_until

_DATABASES, _DOCUMENTS = 2000, 5
# Long enough for two sweeps of all databases.
_IDLE_SECONDS = 120


def measure(stage):
    with (
        open_many("real CouchDB") as users,
        closing(Rig(stage.folder, stage.outbox, stage.target)) as rig,
    ):
        for user in range(_DATABASES):
            users[str(user)].save(*(_task(number) for number in range(_DOCUMENTS)))
        rig.follow(users)
        # The day's one pass would fall among the timed writes.
        rig.configure(verify={"every_seconds": 0})
        started = time.perf_counter()
        rig.once("--infer")
        figures = {"databases_load_seconds": time.perf_counter() - started}
        rig.serve("apply")
        relay = _write_and_kill(rig, users)
        expected = {key: document["done"] for key, document in users.documents().items()}
        wait_until(lambda: _stored(rig) == expected, timeout=120)
        figures["databases_visible_seconds"] = max(_delay(rig, users) for _ in range(30))
        processes = family(relay.popen.pid)
        before = sum(map(cpu_seconds, processes))
        time.sleep(_IDLE_SECONDS)
        used = sum(map(cpu_seconds, processes)) - before
        return figures | {
            "databases_idle_percent": 100 * used / _IDLE_SECONDS,
            "databases_mb": sum(map(peak_megabytes, processes)),
        }


def _task(number):
    return {"_id": f"task-{number}", "type": "task", "done": random.getrandbits(40)}


def _stored(rig):
    rows = rig.target.rows("SELECT source_db, doc_id, done FROM tasks")
    return {(database, doc_id): done for database, doc_id, done in rows}


def _write_and_kill(rig, users):
    """Returns the relay that took over."""
    stop = threading.Event()

    def write():
        while not stop.is_set():
            # A few of these databases are new.
            database, task = users[str(random.randrange(_DATABASES + 50))], _task(0)
            database.save(task, _task(random.randint(1, 2 * _DOCUMENTS)))
            if random.random() < 0.2:
                database.delete(task["_id"])

    writer = threading.Thread(target=write)
    writer.start()
    # A new interpreter, so that its size is its own.
    relay = rig.start("relay", command=[*ROWCAST])
    time.sleep(15)
    relay.kill()
    relay = rig.start("relay", command=[*ROWCAST])
    time.sleep(15)
    stop.set()
    writer.join()
    return relay


def _delay(rig, users):
    """Seconds from a write to a quiet database until its row shows it."""
    time.sleep(random.uniform(0, 4))
    task, started = _task(1), time.perf_counter()
    users[str(random.randrange(_DATABASES))].save(task)
    wait_until(lambda: rig.target.count(f"tasks WHERE done = {task['done']}"))
    return time.perf_counter() - started
