"""`FamilyExport` and `chain_models` for one objective."""

from __future__ import annotations

from collections.abc import Sequence

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.envs.record import Assignment
from smpmc_gym.export.exploration import Guide as Guide
from smpmc_gym.export.family import FamilyExport, chain_models, warn_about
from smpmc_gym.export.graph.result import Edge
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.variant import TooLargeError
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy.features import Features


def chain_model(
    variants: object,
    objective: Objective,
    features: Features | None,
    guide: Guide,
    workers: Workers,
) -> FamilyModel:
    """Return a model that is exact wherever an agent goes. Other actions may be masked."""
    (model,) = chain_models(variants, [objective], features, guide, workers, Deadline())
    if model.is_whole:
        warn_about(model)
    return model


class OnDemandExport:
    """All that has been explored of a family, for one objective."""

    def __init__(self, job: ExportJob, features: Features | None, workers: Workers) -> None:
        self._export = FamilyExport(
            job.family,
            job.objectives,
            features,
            deadline=job.deadline,
            workers=workers,
            progress=job.progress,
        )
        self.words = self._export.words

    @property
    def too_large(self) -> TooLargeError | None:
        return self._export.too_large

    @property
    def is_empty(self) -> bool:
        return self._export.is_empty

    @property
    def has_a_large_part(self) -> bool:
        return self._export.has_a_large_part

    def whole(self, *, may_give_up: bool) -> FamilyModel | None:
        models = self._export.whole((0.45, 0.7) if may_give_up else None)
        return models[0] if models else None

    def followed(self, guide: Guide, features: Features | None, edge: Edge) -> FamilyModel:
        return self._export.followed(guide, features, edge)[0]

    def widen(self, guide: Guide, worst: Sequence[Assignment], deadline: Deadline) -> bool:
        return self._export.widen(guide, worst, deadline)

    def explored(self) -> tuple[FamilyModel, bool]:
        (model,), is_exact = self._export.explored()
        return model, is_exact
