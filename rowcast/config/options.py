"""Settings from the command line and the environment, which override the configuration file."""

from dataclasses import dataclass
from pathlib import Path

DEFAULT_JOB = "default"
DEFAULT_MAPPINGS = Path("mappings")
SAMPLE_SIZE = 10_000


@dataclass(frozen=True, repr=False)
class Options:
    """The values of a command's flags and their `ROWCAST_*` variables."""

    config: Path | None = None
    source: str | None = None
    target: str | None = None
    outbox: str | None = None
    mappings: Path | None = None
    job: str | None = None
    id_field: str | None = None
    workers: int | None = None
    create_tables: bool = False
    dry_run: bool = False
    force: bool = False
    serves_metrics: bool = False
    metrics_port: int | None = None
