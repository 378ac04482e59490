"""`Model`, an exported family that the user holds, and `build_model`, which makes one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

from smpmc_gym._budget import audit_deadlines
from smpmc_gym._call import Call, open_call
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.check.storm import sparse_mdp
from smpmc_gym.envs.family import EnvFamily, FamilyLike, as_family, at_points, record_of
from smpmc_gym.envs.record import Assignment, Variant
from smpmc_gym.envs.training import FamilyEnv
from smpmc_gym.errors import ExportError
from smpmc_gym.export import FamilyExport, FamilyModel, family_model, range_models, warn_about
from smpmc_gym.export.arrays import ModelArrays, arrays_of
from smpmc_gym.export.conformance.checks import Audit
from smpmc_gym.export.conformance.extent import audited_share, most_playable
from smpmc_gym.export.ranges.model import ParametricModel
from smpmc_gym.model.admitted import Listed
from smpmc_gym.model.conditions import objective_words
from smpmc_gym.model.mdp import START
from smpmc_gym.model.objectives import Cost, Objective, Reach, Return, Step, as_objective
from smpmc_gym.policy.features import Features, check_features
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.text import counted

Channel = FamilyModel | ParametricModel
"""The model of one objective. With a `Range`, it holds every point of that."""


class Model:
    """The whole exact model of a family, for some objectives. `build_model` makes one.

    `synthesize`, `verify`, `compare` and `export_sketch` take it in place of the family, and then
    export nothing. It is of the environment's code as that was when the model was built.

    Attributes:
        family: The `EnvFamily` that it is the model of.
        objectives: Those that it was built for.
        features: The `features` argument that it was built with.
        audited: The share of its branches that `build_model` has played in the real environment.
            At 1, a call on the model makes no environment.
    """

    def __init__(
        self,
        family: EnvFamily,
        objectives: Sequence[Objective],
        features: Features | None,
        channels: Sequence[tuple[Objective, Channel]],
        audited: float = 0.0,
    ) -> None:
        self.audited = audited
        self.family, self.objectives, self.features = family, tuple(objectives), features
        self._channels = list(channels)
        """They may include objectives that only masks and notes need."""

    @property
    def n_states(self) -> int:
        """The states of all variants together, for the first objective. Variants share states."""
        return _at_some_points(self._channel(self.objectives[0])).mdp.n_states - 1

    @property
    def n_branches(self) -> int:
        """The outcomes of all actions in those states. One that variants share counts once."""
        mdp = _at_some_points(self._channel(self.objectives[0])).mdp
        starts = mdp.branch_start[mdp.choice_start[START + 1]]
        return int(len(mdp.target) - starts - len(mdp.masked_branches))

    def arrays(self, variant: Variant | int, objective: Objective | None = None) -> ModelArrays:
        """Return one variant as NumPy arrays, for the first objective or another of the model's.

        `start` and `observations` have an entry for each state. `state`, `action`, `target`,
        `probability` and `reward` have one for each branch, where the target -1 is the end.
        `horizon` is a number of steps or None.
        """
        variant = self._variant(variant)
        channel = self._channel(self.objectives[0] if objective is None else self._asked(objective))
        if isinstance(channel, ParametricModel):
            channel = channel.at(channel.family_at([variant.params]))
        return arrays_of(channel, channel.family.assignment_at_points(variant))

    def to_storm(self, variant: Variant | int, objective: Objective | None = None) -> Any:
        """Return the same as `arrays`, as stormpy's sparse MDP with one reward model.

        The states keep their numbers. Two are added: "end", and "init", which draws the start in a
        step of its own. So `Rmax=? [C<=101]` is the best value within a horizon of 100 steps. A
        discount becomes a chance of ending.
        """
        a = self.arrays(variant, objective)
        return sparse_mdp(a.start, a.state, a.action, a.target, a.probability, a.reward, a.discount)

    def __repr__(self) -> str:
        objectives = " and ".join(map(objective_words, self.objectives))
        return f"<Model of {self.family!r} for {objectives}: {counted(self.n_states, 'state')}>"

    def _has_names_of(self, interface: Interface) -> bool:
        """Whether a policy's actions and features are just this model's."""
        channel = self._channel(self.objectives[0])
        own = (channel if isinstance(channel, FamilyModel) else channel.skeleton).interface
        return (own.action_names, own.columns) == (interface.action_names, interface.columns)

    def _asked(self, objective: object) -> Objective:
        """Check an objective that a user asks about. None is `Return()`, or else the first."""
        if objective is None and Return() not in self.objectives:
            return self.objectives[0]
        if (objective := as_objective(objective)) not in self.objectives:
            own = " and ".join(map(objective_words, self.objectives))
            raise ValueError(
                f"The model was built for {own}, and not for {objective_words(objective)}. Pass "
                f"that to build_model too, with the very same functions, or pass model.family here."
            )
        return objective

    def _own_features(self, features: Features | None) -> Features | None:
        """Check the features that a user asks for."""
        if features is not None and features != self.features:
            raise ValueError(
                "A model keeps the features that it was built with. Leave out features= here, "
                "and pass it to build_model."
            )
        return self.features

    def _channel(self, objective: Objective) -> Channel:
        for known, channel in self._channels:
            if known == objective:
                return channel
        raise ExportError(f"The model was not built for {objective_words(objective)}.")

    def _listed(self, objective: Objective) -> FamilyModel:
        """Return the model of the variants that the family lists, with five points of a range."""
        if isinstance(channel := self._channel(objective), FamilyModel):
            return channel
        points = at_points(self.family)
        if channel.inner_points:  # A model at points must have one in each piece of a range.
            return family_model(points, objective, self.features, warns=False)
        return channel.at(record_of(points))

    def _part(self, family: EnvFamily) -> Self:
        """Return the model of a family that has some of the listed variants."""
        record = record_of(family)

        def narrowed(model: FamilyModel) -> FamilyModel:
            mdp = replace(model.mdp, admitted=record.admitted)
            is_all = record.size == model.family.size
            return replace(model, mdp=mdp, family=record, is_lazy=model.is_lazy or not is_all)

        return self._changed(family, narrowed)

    def _only(self, assignment: Assignment) -> Self:
        """Return a model in which policies answer for one variant alone."""
        only = Listed(record_of(self.family).shape, [assignment])
        return self._changed(
            at_points(self.family), lambda m: replace(m, mdp=replace(m.mdp, admitted=only))
        )

    def _changed(self, family: EnvFamily, change: Callable[[FamilyModel], FamilyModel]) -> Self:
        channels = [(objective, change(self._listed(objective))) for objective, _ in self._channels]
        return type(self)(family, self.objectives, self.features, channels, self.audited)

    def _variant(self, variant: object) -> Variant:
        if not isinstance(variant, Variant):
            return self.family[variant]  # type: ignore[index]
        if variant._source is not record_of(self.family).source:
            raise ValueError(f"{variant!r} is of another family. Take one of model.family.")
        return variant


def build_model(
    family: FamilyLike,
    *objectives: Objective,
    features: Features | None = None,
    time_limit: float | None = 30,
    workers: int | None = None,
) -> Model:
    """Export a whole family once, to ask several questions of it or to solve it by other means.

    Args:
        family: An `EnvFamily`, an environment, an id, or a list of environments.
        objectives: All that will be asked about, those of side conditions too. By default
            `Return()`. A call that names none takes `Return()` if that is here, or else the first.
        features: As in `synthesize`.
        time_limit: Seconds for the export and its audit, or None.
        workers: How many processes export.

    Raises:
        ExportError: No exact model of the environment could be made.
        Undecided: Time ran out.

    Example:
        model = build_model(family)
        trees = [synthesize(model, max_nodes=size) for size in (3, 5, 7)]
    """
    if isinstance(getattr(family, "unwrapped", None), FamilyEnv):
        raise TypeError('build_model takes no FamilyEnv. Pass its .family, and later over="mean".')
    check_features(features)
    asked = list(map(as_objective, objectives)) or [Return()]
    with open_call(time_limit, workers) as call:
        try:
            return held_model(as_family(family), asked, features, call)
        except OutOfTime:
            advice = "Raise time_limit, or pass the family itself, which needs no whole model"
            raise call.undecided("in export", advice) from None


def held_model(
    family: EnvFamily, objectives: Sequence[Objective], features: Features | None, call: Call
) -> Model:
    """Do the work of `build_model`. Raises `OutOfTime`."""
    needed = [*objectives, *[Return()] * record_of(family).mask_actions]
    goals = [goal_of(objective) for objective in objectives if isinstance(objective, Cost)]
    try:
        channels = _channels(family, [*needed, *goals], features, call)
    except ExportError:
        if not goals:
            raise
        channels = _channels(family, needed, features, call)
    played = [_at_some_points(channel) for _, channel in channels]
    deadlines = audit_deadlines(call.deadline, call.elapsed, branches=most_playable(played))
    Audit(played, *deadlines).everything()
    model = Model(family, objectives, features, channels, audited_share(played))
    warn_about(*(_at_some_points(model._channel(objective)) for objective in objectives))
    return model


def goal_of(cost: Cost) -> Reach:
    """Return what counts as success under a cost, which its notes speak of."""
    return Reach(cost.until or _is_rewarded, horizon=cost.horizon)


def _at_some_points(channel: Channel) -> FamilyModel:
    return channel if isinstance(channel, FamilyModel) else channel.at(channel.family_at([]))


def _is_rewarded(step: Step) -> bool:
    return step.reward > 0


def _channels(
    family: EnvFamily, objectives: Sequence[Objective], features: Features | None, call: Call
) -> list[tuple[Objective, Channel]]:
    models: Sequence[Channel] | None
    if record_of(family).ranges:
        models = range_models(family, objectives, features, **means_of(call))
    else:
        models = FamilyExport(family, objectives, features, **means_of(call)).whole()
    assert models is not None
    return list(zip(objectives, models, strict=True))


def means_of(call: Call) -> dict[str, Any]:
    """Return the arguments with which an export works within a call."""
    return {"deadline": call.deadline, "workers": call.workers, "progress": call.progress.say}
