"""Seeded documents whose shapes keep changing, as an application's do over the years."""

import random

KEYS = [
    *("a", "A", "b", "a_b", "a-b", "aB", "_id", "_rev", "_rest", "doc_id", "position", "value"),
    *("xmin", "select", "data", "created_at", "é", "日本", "🧾", "", "it's", "back\\slash", "a.b"),
    *("100%", "*", "7", "2026-03-05", "tab\t", "x" * 70, "x" * 69 + "y"),
]
SCALARS = [
    lambda rng: rng.randrange(-50, 50),
    lambda rng: rng.choice([2**63 - 1, 2**63, -(10**40), 10**70]),
    lambda rng: rng.choice([0.5, 19.99, 5.0, -1e-7, 1.5e300, 1e-40]),
    lambda rng: rng.random() < 0.5,
    lambda rng: rng.choice(
        ["", " ", "x", "No", "01067", "1E3", "null", "a\nb ", 'q"\\', "🧾", "é" * 300]
    ),
    lambda rng: rng.choice(["2026-03-05", "1999-12-31", "", "2026-02-30", "0001-01-01"]),
    lambda rng: rng.choice(["2026-03-05T10:00:00+02:00", "2026-03-05T10:00:00.123456Z"]),
    lambda rng: rng.choice(["2026-03-05 10:00:00", "2026-03-05T10:00:00.1234567"]),
    lambda rng: rng.choice([1_700_000_000_123, 1_700_000_000_999, 1_700_000_000, 0]),
    lambda rng: rng.choice([None, [], {}, [None], [[]], {"a": None}]),
]


class Drift:
    """Each kind has a shape: a function for a scalar, a dictionary of shapes, or a list of one."""

    def __init__(self, seed, kinds, change=0.3):
        """A kind is the fields that mark it. `change` is how often a document changes its shape."""
        self.rng, self.change = random.Random(seed), change
        self._kinds = [(marks, {}) for marks in kinds]

    def document(self, doc_id):
        marks, shape = self.rng.choice(self._kinds)
        if self.rng.random() < self.change:
            self._alter(shape)
        body = {key: value for key, value in self._value(shape).items() if key != "_rev"}
        return {**body, **marks, "_id": doc_id}

    def _alter(self, shape, depth=0):
        rng = self.rng
        inner = [s[0] if type(s) is list else s for s in shape.values()]
        if (objects := [s for s in inner if type(s) is dict]) and rng.random() < 0.4:
            self._alter(rng.choice(objects), depth + 1)
        elif shape and rng.random() < 0.4:
            key = rng.choice(list(shape))
            old = shape[key]
            shape[key] = rng.choice(
                [[old], old[0] if type(old) is list else old, self._shape(depth)]
            )
        else:
            shape[rng.choice(KEYS)] = self._shape(depth)

    def _shape(self, depth):
        rng = self.rng
        if depth > 5 or rng.random() < 0.6:
            return rng.choice(SCALARS)
        fields = {key: self._shape(depth + 1) for key in rng.sample(KEYS, rng.randint(1, 3))}
        return rng.choice([fields, [fields], [self._shape(depth + 1)]])

    def _value(self, shape):
        rng = self.rng
        if type(shape) is dict:
            return {key: self._value(inner) for key, inner in shape.items() if rng.random() < 0.85}
        if type(shape) is list:
            return [self._value(shape[0]) for _ in range(rng.randrange(3))]
        return (shape if rng.random() < 0.95 else rng.choice(SCALARS))(rng)
