"""A seeded life of a source: edits, conflicts, deletes, moves between channels, and access."""

import random

from tests.support.sources.clients import GatewayClient


class History:
    def __init__(self, seed, *, channels="ABCGX", grantable="ABG", documents=12):
        self.rng = random.Random(seed)
        self._channels, self._grantable = channels, grantable
        self._ids = [f"d{n}" for n in range(documents)]
        self._access = {"grant": set("ABC"), "grant_by_role": set()}
        self._step = 0
        # Channels that were taken from the user by either way, and the test has not yet allowed back.
        self.revoked = set()

    def step(self, *sources, before_regrant=lambda: None):
        """Do one thing, the same to each source."""
        self._step += 1
        rng, first = self.rng, sources[0]
        has_access = isinstance(first, GatewayClient) and self._grantable
        action = rng.choices(["save", "delete", "conflict", "access"], [6, 2, 2, 2])[0]
        chosen = rng.sample(self._ids, rng.randint(1, 3))
        live = sorted(first.winners(chosen))
        if action == "access" and has_access:
            self._change_access(sources, before_regrant)
        elif action == "delete" and live:
            for source in sources:
                source.delete(*live)
        elif action == "conflict" and live and all(source.allows_conflicts for source in sources):
            rivals, wins = [*map(self._document, live)], rng.random() < 0.5
            for source in sources:
                source.conflict(*rivals, wins=wins)
        else:
            # One at a time, as a server may number the documents of one request in any order.
            for document in map(self._document, chosen):
                for source in sources:
                    source.save(document)

    def _document(self, doc_id):
        channels = self.rng.sample(self._channels, self.rng.choice([1, 1, 2]))
        return {"_id": doc_id, "channels": channels, "step": self._step}

    def _change_access(self, sources, before_regrant):
        way = self.rng.choice(sorted(self._access))
        toggled = set(self.rng.sample(self._grantable, self.rng.randint(1, 2)))
        # A channel is granted by one way at a time.
        toggled -= set().union(*(has for other, has in self._access.items() if other != way))
        if (toggled - self._access[way]) & self.revoked:
            before_regrant()
            self.revoked.clear()
        self.revoked |= toggled & self._access[way]
        self._access[way] ^= toggled
        for source in sources:
            getattr(source, way)(*self._access[way])
