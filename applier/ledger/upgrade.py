"""Brings a ledger of an earlier format up to date."""

from applier.engines.engine import Engine
from applier.ledger.schema import JOBS, LEDGER
from outbox.common.errors import Outage, Refused


def ledger_upgrades(engine: Engine) -> list[str]:
    """The statements that are due. Runs inside a transaction."""
    statements = []
    for table in (LEDGER, JOBS):
        missing = engine.inspector.missing_columns(table.name, table.columns) or ()
        statements += [engine.dialect.add_column(table.info, column) for column in missing]
    return statements


def upgrade_ledger(engine: Engine) -> bool:
    """True if there was something to do."""
    with engine.transaction():
        due = ledger_upgrades(engine)
    if not due:
        return False
    try:
        with engine.changing_schema():
            for statement in ledger_upgrades(engine):
                engine.execute(statement)
    except Outage as error:
        raise Refused(
            f"The ledger must be upgraded. {error} Run `rowcast migrate` as its owner, or: "
            f"{'; '.join(due)};"
        ) from None
    return True
