"""Turns documents into rows. Apart from reading the mapping files, nothing here does I/O.

In the order that data flows: `files/` reads mapping files into the classes of `spec.py`, `values/`
and `transforms/` compute a column's value, `rows/` builds the rows, and `leftovers/` finds what no
column takes. `target_tables/` designs and checks the SQL tables, and `infer/` generates mappings.
"""
