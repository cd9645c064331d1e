"""Brings a ledger of an earlier format up to date."""

from applier.engines.engine import Engine
from applier.ledger.schema import LEDGER
from outbox.common.errors import Outage, Refused


def ledger_upgrades(engine: Engine) -> list[str]:
    """The statements that are due. Runs inside a transaction."""
    if not (info := engine.describe(LEDGER.name)):
        return []
    present = info.with_column_spelling(LEDGER.columns, engine.dialect.same_name).columns
    return [engine.dialect.add_column(LEDGER.info, c) for c in LEDGER.columns if c not in present]


def upgrade_ledger(engine: Engine) -> bool:
    """True if there was something to do."""
    with engine.transaction():
        if not (due := ledger_upgrades(engine)):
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
