"""`rowcast copy`: clones related rows inside a Postgres database, giving the copies new ids.

A copy has two phases. The *extract* puts the selected rows, with their new keys, into *holding
tables*. The *pour* inserts them from there into the real tables, in batches.
"""
