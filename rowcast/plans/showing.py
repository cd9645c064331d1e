"""A plan as lines of text."""

from collections import defaultdict
from collections.abc import Iterable

from outbox.plans import Effect, Plan, Sample, counted
from rowcast.terminal.logs import printable

_GAP = "   "
# A longer name or type gets no column of its own.
_WIDEST = 28


def plan_lines(plan: Plan) -> list[str]:
    by_subject: dict[str, list[Effect]] = defaultdict(list)
    for effect in plan.effects:
        by_subject[effect.subject].append(effect)
    subject_width = _width(by_subject)
    column_width = _width(effect.column or "" for effect in plan.effects)
    detail_width = _width(effect.detail for effect in plan.effects)
    lines = []
    for subject, effects in by_subject.items():
        for position, effect in enumerate(effects):
            cells = [effect.text_with_example]
            if effect.detail:
                cells.insert(0, effect.detail.ljust(detail_width))
            if effect.column:
                cells.insert(0, effect.column.ljust(column_width))
            heading = "" if position else subject
            lines.append(f"{heading.ljust(subject_width)}{_GAP}{effect.sign} {_GAP.join(cells)}")
    if plan.sample:
        lines += ["", _describe_sample(plan.sample)]
    return [printable(line.rstrip()) for line in lines]


def verdict(plan: Plan) -> str:
    """A sentence on the gravest of its effects. Empty if there is no mistake and no loss."""
    if plan.of_weight("mistake"):
        return f"This looks like a mistake: see {_subjects(plan.of_weight('mistake'))}."
    if plan.of_weight("loss"):
        return f"This is a loss: see {_subjects(plan.of_weight('loss'))}."
    return ""


def _subjects(effects: list[Effect]) -> str:
    return printable(", ".join(dict.fromkeys(effect.place for effect in effects)))


def _describe_sample(sample: Sample) -> str:
    documents = counted(sample.documents, "document")
    if sample.is_everything:
        return f"Tried on all that the change can affect: {documents}."
    if sample.of is None:
        return f"Tried on {documents} from the start of the source. The counts are of those alone."
    return f"Tried on a random sample of {sample.documents:,} of the {sample.of:,} documents."


def _width(texts: Iterable[str]) -> int:
    return max((len(text) for text in texts if len(text) <= _WIDEST), default=0)
