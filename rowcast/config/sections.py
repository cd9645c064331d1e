"""The sections and keys of a configuration file.

Some sections reuse the settings classes of the relay, the applier or the outbox unchanged.
"""

from typing import Annotated, Literal

import msgspec

from applier.engines.settings import EngineName, SslMode
from applier.mapping.files.mapping_set import Unmatched
from applier.settings import Processing
from outbox.common.limits import Limits, Positive
from outbox.common.retry import RetryPolicy, Seconds
from outbox.settings import OutboxOptions
from outbox.verify_rules import VerifyRules
from relay.settings import Credentials, FeedOptions, Natural, ServerKindName

Name = Annotated[str, msgspec.Meta(min_length=1)]


class Gateway(msgspec.Struct, frozen=True):
    """The `gateway` section: the source server and its database."""

    src: ServerKindName | None = None
    url: str = ""
    database: str = ""
    databases: tuple[Name, ...] = ()
    scope: str = ""
    collection: str = ""
    collections: tuple[Name, ...] = ()
    id_field: str = ""
    accept_self_signed_certs: bool = False
    ca_file: str = ""


class ProcessingSection(Processing, frozen=True):
    ignore_remove: bool = False
    dry_run: bool = False
    workers: Natural = 0


class JsonColumns(msgspec.Struct, frozen=True):
    """A connection's `mapping` key: the columns of the table that keeps documents as JSON."""

    mode: str = ""
    doc_id_column: str = "doc_id"
    rev_column: str = "rev"
    body_column: str = "body"


class SchemaMappings(msgspec.Struct, frozen=True):
    """The `schema_mappings` key: where the mappings are, and what unmatched documents become."""

    enabled: bool = True
    path: str = ""
    default_mode: Unmatched = "jsonb"
    strict: bool = False


class ConnectionKeys(msgspec.Struct, frozen=True):
    """The keys that describe a SQL target, directly in `output` or in a block inside it."""

    engine: str = ""
    url: str = ""
    host: str = ""
    port: Annotated[int, msgspec.Meta(ge=0, le=65_535)] = 0
    database: str = ""
    username: str = ""
    user: str = ""
    password: str = ""
    schema: str = ""
    ssl: bool = False
    ssl_mode: SslMode | None = None
    ssl_ca: str = ""
    pool_min: Natural = 2
    pool_max: Positive = 10
    sync_commit: bool = False
    prepared_statements: bool = True
    table: str = ""
    mapping: JsonColumns = JsonColumns()
    schema_mappings: SchemaMappings | None = None


class Output(ConnectionKeys, frozen=True):
    """The `output` section: a SQL or HTTP target."""

    mode: Literal["db", EngineName, "http"] | None = None
    id: str = ""
    name: str = ""
    enabled: bool = True
    halt_on_failure: bool = False
    mapping_file: str = ""
    db: ConnectionKeys | None = None
    postgres: ConnectionKeys | None = None
    mysql: ConnectionKeys | None = None
    mssql: ConnectionKeys | None = None
    oracle: ConnectionKeys | None = None
    # For the mode "http".
    target_url: str = ""
    url_template: str = ""
    write_method: str = ""
    delete_method: str = "DELETE"
    target_auth: Credentials = Credentials()
    headers: dict[str, str] = {}
    accept_self_signed_certs: bool = False
    ca_file: str = ""
    request_timeout_seconds: Seconds = 30.0
    concurrency: Annotated[int, msgspec.Meta(gt=0, le=1000)] = 32


class OutboxSection(OutboxOptions, frozen=True):
    url: str = ""


class Metrics(msgspec.Struct, frozen=True):
    enabled: bool = False
    host: str = "127.0.0.1"
    port: Annotated[int, msgspec.Meta(ge=0, le=65_535)] = 9090


class Sections(msgspec.Struct, frozen=True):
    """All the sections that configure one job."""

    source: Annotated[
        str,
        msgspec.Meta(description="As --source: a URL, a pattern or a file."),
    ] = ""
    target: Annotated[str, msgspec.Meta(description="As --target: a SQL database's URL.")] = ""
    mappings: Annotated[str, msgspec.Meta(description="As --mappings: a file or a folder.")] = ""
    gateway: Gateway = Gateway()
    auth: Credentials = Credentials()
    changes_feed: FeedOptions = FeedOptions()
    processing: ProcessingSection = ProcessingSection()
    output: Output = Output()
    retry: RetryPolicy = RetryPolicy()
    metrics: Metrics = Metrics()
    outbox: OutboxSection = OutboxSection()
    limits: Limits = Limits()
    verify: VerifyRules = VerifyRules()


# Ways to choose documents that Rowcast does not have. To ignore one would copy what was not wanted.
REFUSED_KEYS = {"changes_feed": "filter doc_ids view query_params"}

# Keys of the PouchPipes changes_worker that Rowcast accepts and ignores, by section.
IGNORED_KEYS = {
    "": "admin_ui attachments checkpoint couchbase_lite collect threads logging shutdown dlq",
    "changes_feed": (
        "http_timeout_seconds continuous_catchup_limit catchup_limit flood_threshold "
        "optimize_initial_sync"
    ),
    "processing": "sequential max_concurrent get_batch_number",
    "output": (
        "s3 dead_letter_path dlq data_error_action output_format log_response request_options "
        "health_check retry follow_redirects send_delete_body"
    ),
}
