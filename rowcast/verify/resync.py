"""`rowcast resync`: reads the source again, then removes what it no longer has."""

import logging
from functools import partial

from outbox.common.errors import RowcastError
from outbox.database import Database
from outbox.jobs import job_state
from outbox.migrate import ensure_current
from rowcast.config.jobs import Job
from rowcast.service.launch import launch
from rowcast.verify.repair import REWOUND
from rowcast.verify.verification import verification

log = logging.getLogger(__name__)


def resync(job: Job, *, force: bool) -> int:
    """Its progress is in the job's row, so a second call goes on where the first was stopped."""
    fingerprint = job.applier.load_mappings().fingerprint
    with Database(job.outbox) as database:
        ensure_current(database)
        for node in database.records("node_status", job=job.name):
            if (
                node["alive"]
                and node["role"] == "applier"
                and fingerprint not in (node["mappings"] or "")
            ):
                raise RowcastError(
                    f"{node['id']} on {node['host']} runs with other mappings, and would apply "
                    "those. Restart it with these, or give this command the same."
                )
        state = job_state(database, job.name)
        if state.resync == fingerprint and state.halted_by != "source":
            log.info("Job %s: going on with the resync that was begun.", job.name)
        else:
            database.run("begin_resync", job=job.name, mappings=fingerprint)
    return launch(
        [job], relays=True, applies=True, once=True, finish=partial(finish_resync, force=force)
    )


def finish_resync(job: Job, *, force: bool = False) -> None:
    """If one is under way. The source must have been read to its end."""
    with Database(job.outbox) as database:
        if job.relay is None or not job_state(database, job.name).resync:
            return
        with verification(job, database, deep=False) as found:
            extra = found.findings.counts()["extra"]
            try:
                repair = found.mend(["extra"], force=force, may_go_back=True) if extra else None
                if left := found.findings.counts()["extra"]:
                    raise RowcastError(f"{left:,} could not be removed; see `rowcast verify`.")
            except RowcastError as error:
                raise RowcastError(f"`rowcast resync` is not finished. {error}") from None
        print(f"Resync of {job.name} is done. No longer at the source, and removed: {extra:,}.")
        if repair and repair.rewound_feed:
            print(REWOUND)
        database.run("end_resync", job=job.name)
