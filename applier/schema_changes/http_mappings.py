"""Checks that mappings suit an HTTP target."""

from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.spec import MappingError, Problem


def refuse_mappings_with_tables(mappings: MappingSet) -> None:
    message = 'An HTTP target has no tables. Use "output_format": "json".'
    with_tables = [mapping for mapping in mappings.own if not mapping.shape]
    if with_tables:
        raise MappingError([Problem(each.file, "output_format", message) for each in with_tables])
