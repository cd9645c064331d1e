"""A rule of the target's owner, on any engine."""

from tests.support.targets.mariadb import MySql


def is_old_mysql(rig):
    return isinstance(getattr(rig.target, "server", None), MySql)


def add_check(rig, table, condition):
    """MySQL 5.7 takes a CHECK and ignores it, so it gets a trigger."""
    rig.target.run(
        f"CREATE TRIGGER checked BEFORE INSERT ON {table} FOR EACH ROW "
        f"IF NOT NEW.{condition} THEN SIGNAL SQLSTATE '45000'; END IF"
        if is_old_mysql(rig)
        else f"ALTER TABLE {table} ADD CONSTRAINT checked CHECK ({condition})"
    )
