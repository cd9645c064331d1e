"""Reads a source directly, with no relay and no outbox."""

from relay.interface import ReadOptions, ResumePoint
from relay.sources import source_for


def read_source(settings, *, follow=False, already_read=(), **start):
    return source_for(settings).pages_after(already_read, ResumePoint(**start), ReadOptions(follow))
