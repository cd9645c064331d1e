"""A plan: what an operation would do to a job's mappings, tables and rows, before it is done."""

from typing import Literal

import msgspec

# A `warning` may surprise. A `loss` takes much away, and may be meant. A `mistake` hardly is.
Weight = Literal["change", "warning", "loss", "mistake"]
Sign = Literal["+", "-", "~", "!"]


class Effect(msgspec.Struct, frozen=True, kw_only=True):
    """One line of a plan. The fields are the keys of its JSON."""

    # What sort of effect it is. Programs go by this, and never by the text.
    code: str
    weight: Weight = "change"
    sign: Sign = "~"
    # A table, a mapping file, or a word such as "source".
    subject: str
    column: str | None = None
    # Such as the column's type.
    detail: str = ""
    text: str = ""
    # The rows, values or documents that it concerns, and how many there are of those in all.
    count: int | None = None
    total: int | None = None
    # The id of one such document.
    example: str | None = None
    # A loss that no script may cause without --force.
    needs_force: bool = False

    @property
    def place(self) -> str:
        return f"{self.subject}.{self.column}" if self.column else self.subject

    @property
    def sentence(self) -> str:
        parts = [part for part in (self.detail, self.text_with_example) if part]
        return f"{self.place}: {', '.join(parts)}"

    @property
    def text_with_example(self) -> str:
        if self.example is None:
            return self.text
        if self.text.endswith((".", "?")):
            return f"{self.text} See {self.example!r}."
        return f"{self.text} (see {self.example!r})"


class Sample(msgspec.Struct, frozen=True):
    """The documents that a plan was tried on."""

    documents: int
    # How many it stands for. None for the first documents of a source, whose size is not known.
    of: int | None

    @property
    def is_everything(self) -> bool:
        return self.documents == self.of


class Plan(msgspec.Struct, frozen=True):
    job: str
    effects: list[Effect] = []
    # The DDL, as it will be run.
    statements: list[str] = []
    sample: Sample | None = None

    def of_weight(self, *weights: Weight) -> list[Effect]:
        return [effect for effect in self.effects if effect.weight in weights]

    def joined_with(self, other: "Plan") -> "Plan":
        return Plan(
            self.job,
            self.effects + other.effects,
            self.statements + other.statements,
            other.sample or self.sample,
        )


def weight_of_losing(count: float, total: float) -> Weight:
    """Over a tenth of a table's rows, or of a column's values, is a loss."""
    return "loss" if 10 * count > total else "warning"


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"
