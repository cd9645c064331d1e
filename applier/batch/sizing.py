"""Sizes batches by a goal for their time, so that locks stay short."""

_FIRST_SIZE = 500


class BatchSize:
    """`rows` is how many to claim next. It follows how long the last batches took."""

    def __init__(self, seconds: float, minimum: int, maximum: int) -> None:
        self._seconds = seconds
        self._minimum = min(minimum, maximum)
        self._maximum = maximum
        self.rows = self._bounded(_FIRST_SIZE)

    def record(self, rows: int, seconds: float) -> None:
        # A short batch that was quick says nothing of how a full one would do.
        if rows >= self.rows or seconds > self._seconds:
            ideal = rows * self._seconds / max(seconds, 1e-6)
            self.rows = self._bounded(min(int(ideal), 2 * self.rows))

    def _bounded(self, size: int) -> int:
        return max(self._minimum, min(self._maximum, size))
