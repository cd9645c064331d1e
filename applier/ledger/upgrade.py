"""Brings a ledger of an earlier format up to date."""

from applier.engines.engine import Engine
from applier.ledger.schema import LEDGER
from outbox.common.errors import Outage, Refused


def ledger_upgrades(engine: Engine) -> list[str]:
    """The statements that are due. Runs inside a transaction."""
    info = engine.describe(LEDGER.name)
    if info is None:
        return []
    present = info.with_column_spelling(LEDGER.columns, engine.dialect.same_name).columns
    missing = [column for column in LEDGER.columns if column not in present]
    return [engine.dialect.add_column(LEDGER.info, column) for column in missing]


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
