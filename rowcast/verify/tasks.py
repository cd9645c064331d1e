"""The background tasks that need both the source and the target, and so are not the applier's own."""

from applier.tasks.task import Task
from rowcast.config.jobs import Job
from rowcast.verify.prover import Prover
from rowcast.verify.resync import ResyncFinisher


def service_tasks(job: Job, node: str) -> list[Task]:
    tasks: list[Task] = [Prover(job, node)]
    if job.relay:
        tasks.append(ResyncFinisher(job))
    return tasks
