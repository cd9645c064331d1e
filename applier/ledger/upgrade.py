"""Brings a ledger of an earlier format up to date."""

from applier.engines.engine import Engine
from applier.ledger.schema import JOBS, LEDGER
from outbox.common.errors import Outage, Refused


def ledger_upgrades(engine: Engine) -> list[str]:
    """The statements that are due. Runs inside a transaction."""
    statements = []
    for table in (LEDGER, JOBS):
        info = engine.describe(table.name)
        if info is None:
            continue
        present = info.with_column_spelling(table.columns, engine.dialect.same_name).columns
        missing = [column for column in table.columns if column not in present]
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
