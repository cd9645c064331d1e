"""Counts what happens to the documents of a sample, and scales that up to the whole job."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from outbox.plans import Effect, Sample, Weight


class Tried(NamedTuple):
    """A document of the sample."""

    doc_id: str
    # Each mapping's documents are sampled by themselves, so that a rare kind is not missed.
    group: str | None


@dataclass
class Tally:
    by_group: Counter[str | None] = field(default_factory=Counter)
    example: str | None = None

    def __bool__(self) -> bool:
        return self.example is not None

    def add(self, document: Tried, amount: int = 1) -> None:
        if amount:
            self.by_group[document.group] += amount
            if self.example is None:
                self.example = document.doc_id


@dataclass
class Scale:
    """How many documents each one of the sample stands for."""

    # Of each group in the whole job. None for the first documents of a source.
    sizes: dict[str | None, int] | None
    tried: Counter[str | None] = field(default_factory=Counter)

    def weight(self, group: str | None) -> float:
        if self.sizes is None or not self.tried[group]:
            return 1
        return self.sizes[group] / self.tried[group]

    def count(self, tally: Tally) -> int:
        return round(sum(amount * self.weight(group) for group, amount in tally.by_group.items()))

    def number(self, tally: Tally) -> str:
        """As text, which says so if it is an estimate."""
        is_exact = all(self.weight(group) == 1 for group in tally.by_group)
        return f"{'' if is_exact else 'about '}{self.count(tally):,}"

    def counted(self, tally: Tally, noun: str) -> str:
        number = self.number(tally)
        return f"{number} {noun}" if number == "1" else f"{number} {noun}s"

    def rows(self, tally: Tally) -> str:
        return self.counted(tally, "row")

    @property
    def sample(self) -> Sample:
        return Sample(self.tried.total(), None if self.sizes is None else sum(self.sizes.values()))


def effect_on(
    code: str,
    weight: Weight,
    subject: str,
    text: str,
    documents: Tally | None = None,
    scale: Scale | None = None,
) -> Effect:
    """An effect with the count of the documents that show it, and one of them as an example."""
    return Effect(
        code=code,
        weight=weight,
        sign="~" if weight == "change" else "!",
        subject=subject,
        text=text,
        count=scale.count(documents) if scale and documents else None,
        example=documents.example if documents else None,
    )
