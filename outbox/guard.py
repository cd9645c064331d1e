"""The guard: the one place that decides whether a plan goes ahead.

Whatever stores mappings, alters tables or has rows written again takes a `Permit`, and only
`Guard.admit` makes one.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence

from outbox.common.errors import UsageError
from outbox.plans import Effect, Plan

log = logging.getLogger(__name__)

_FROM_THE_GUARD = object()


class Permit:
    """Shows that a plan has passed the guard."""

    def __init__(self, plan: Plan, issuer: object) -> None:
        if issuer is not _FROM_THE_GUARD:
            raise TypeError("A permit comes from `Guard.admit`.")
        self.plan = plan
        self.job = plan.job


class PlanRefused(UsageError):
    """The plan did not pass, and nothing of it was done."""

    def __init__(self, message: str, causes: Sequence[Effect] = (), exit_status: int = 2) -> None:
        super().__init__(message)
        self.causes = causes
        self.exit_status = exit_status


class Guard(ABC):
    """Each sort stands for whoever is there to answer for a plan."""

    # Whether it lets a mistake or a loss pass only if a person has said yes.
    asks = False

    def admit(self, plan: Plan) -> Permit:
        """Raises `PlanRefused` if it may not go ahead."""
        self._judge(plan)
        return Permit(plan, _FROM_THE_GUARD)

    @abstractmethod
    def _judge(self, plan: Plan) -> None: ...


class UnattendedGuard(Guard):
    """For what a job does by itself. Nobody can mean a loss there."""

    def _judge(self, plan: Plan) -> None:
        causes = plan.of_weight("mistake", "loss")
        if causes:
            raise PlanRefused("; ".join(cause.sentence for cause in causes), causes)


class ScriptGuard(Guard):
    """For a command with nobody to ask."""

    def __init__(self, *, force: bool = False, confirm_losses: bool = False) -> None:
        self._force = force
        self._confirm_losses = confirm_losses

    def causes_to_refuse(self, plan: Plan) -> list[Effect]:
        if self._force:
            return []
        losses = plan.of_weight("loss")
        if not self._confirm_losses:
            losses = [loss for loss in losses if loss.needs_force]
        return plan.of_weight("mistake") + losses

    def _judge(self, plan: Plan) -> None:
        causes = self.causes_to_refuse(plan)
        if causes:
            raise self._refusal(plan, causes)
        for effect in plan.of_weight("mistake", "loss", "warning"):
            log.warning("Job %s: %s", plan.job, effect.sentence)

    def _refusal(self, plan: Plan, causes: Sequence[Effect]) -> PlanRefused:
        has_mistake = bool(plan.of_weight("mistake"))
        if has_mistake:
            verdict = "this looks like a mistake"
        elif any(cause.needs_force for cause in causes):
            verdict = "this would lose too much"
        else:
            verdict = "this is a loss, and processing.confirm_losses is set"
        lines = [f"Job {plan.job}: {verdict}, so it was not done."]
        shown = plan.of_weight("mistake") + plan.of_weight("loss")
        lines += [f"  {effect.sentence}" for effect in shown]
        lines.append("If it is what you mean, run it again with --force.")
        # Earlier releases refused large deletions too, with the status 1.
        is_large_deletion = not has_mistake and any(cause.needs_force for cause in causes)
        return PlanRefused("\n".join(lines), causes, exit_status=1 if is_large_deletion else 2)


def own_work(job: str, *effects: Effect) -> Permit:
    """For what a job does by itself."""
    return UnattendedGuard().admit(Plan(job, list(effects)))
