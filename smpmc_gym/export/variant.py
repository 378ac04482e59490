"""Explore the variants that share one `step`, starting again whenever more is learned of it.

An attempt assumes the most that is convenient: attributes do not matter, counters are clocks, decks
may stay face down. A run that shows an assumption to be false raises a `Stop` that says which.
`_learn` then takes that assumption out of the `StateSchema`, and the next attempt begins.
An error in the user's code is reported only once no assumption is left that could have caused it.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NoReturn

import gymnasium as gym

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._garbage import rarely_collected
from smpmc_gym.envs.copying import clone
from smpmc_gym.envs.instances import ResetArguments, layers, without_start
from smpmc_gym.errors import ExportError
from smpmc_gym.export.batch.batcher import Batcher
from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.graph.layouts import lays_out_once
from smpmc_gym.export.graph.result import Edge, StateGraph, graph_of, quotient
from smpmc_gym.export.job import ExportJob, VariantGroup, open_options
from smpmc_gym.export.replay import bytecode, exceptions
from smpmc_gym.export.replay.runner import Failed, Runner
from smpmc_gym.export.replay.scoring import ObjectiveFailed
from smpmc_gym.export.replay.script import (
    CLOCK_SPANS,
    AttributeMatters,
    Device,
    Refusal,
    Restart,
    Stop,
    TooLarge,
    TooManyStates,
    Unfit,
    active,
    refuse,
)
from smpmc_gym.export.setup import construct
from smpmc_gym.export.setup.comparing import value_at
from smpmc_gym.export.setup.construct import Partial
from smpmc_gym.export.setup.constructor_chance import ConstructorChance, named_generators, trace
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.export.standins import global_generators
from smpmc_gym.export.standins.parameter import MustList
from smpmc_gym.export.state.ignored import Ignored
from smpmc_gym.export.state.schema import StateSchema

_REMAKE_SECONDS = (0.05, 1.0)
"""For trying the outcomes of a constructor's draws: in later variants, and in the first."""
_DRAW_ADVICE = (
    ". A Draw stands for a continuous draw, which is exact only where it is scaled, shifted, "
    "rounded or compared with constants"
)


class TooLargeError(ExportError):
    """The states are over `max_states`. Those that one policy reaches may not be."""

    is_finite = True
    """False if they seem to have no end."""


@dataclass(frozen=True)
class PlayNotes:
    """What real play must know to be held against a model."""

    averaged_times: int = 0
    """The mask of the times at which a branch may pay the mean of several real scores."""
    numpy_actions: bool = False
    is_shared: bool = False
    """Whether the factory gives the same environment each time, which is then the user's own."""
    episode_counters: frozenset[str] = frozenset()
    has_clock: bool = False
    """Whether one branch stands for a step at any reading of the environment's own counter."""

    def join(self, other: PlayNotes) -> PlayNotes:
        """Return the notes for the variants of both."""
        return PlayNotes(*(mine | vars(other)[name] for name, mine in vars(self).items()))


@dataclass(frozen=True)
class GroupModel:
    """The model of one group of variants."""

    group: VariantGroup
    graphs: list[StateGraph]
    """One for each channel."""
    description: Description
    notes: PlayNotes
    is_complete: bool
    borrowers: tuple[Partial, ...] = ()
    """Variants that were not explored, and are given the model of the first member."""


class GroupExport:
    """Explores one group. It goes on with each call of `run`, which must be under `exporting`."""

    def __init__(self, job: ExportJob, group: VariantGroup) -> None:
        self.group = group
        self.name = construct.variant_words(job.family, group.common)
        self.explorer: Explorer | None = None
        """All that it holds has been checked, whenever `run` is not running."""
        self._job = job
        self._schema = job.schema
        self._is_inherited = bool(job.schema.roles)
        self._masks = open_options(job.family, group.members[0])
        self._used: set[int] = set()
        self._in_arrays: set[object] = set()
        self._notes = PlayNotes()
        self._chance: ConstructorChance | None = None
        self._spare: gym.Env | None = None
        self._warms_up = False
        self._failure: Failed | None = None
        self._runner: Runner | None = None
        self._before: dict[str, object] = {}

    def run(self, work: Callable[[Explorer], None], deadline: Deadline) -> None:
        """Call `work` until it gets through with nothing new learned. Raises `OutOfTime`."""
        try:
            while (stop := self._attempt(work, deadline)) is not None:
                self.explorer = None
                self._learn(stop)
        except Refusal as refusal:
            text = f"{self.name} {refusal}{'' if str(refusal)[-1] == '?' else '.'}"
            if not isinstance(refusal, TooManyStates):
                raise ExportError(text) from None
            error = TooLargeError(text)
            error.is_finite = type(refusal) is TooManyStates
            raise error from None
        except Failed as failure:
            self._report(failure)
        except MustList as stop:
            raise MustList(self._used | stop.parameters) from None
        if self._used:
            raise MustList(self._used)
        self._job.schema, self._job.is_first = self._schema, False

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Within `run`, let code run that is not the environment's, and that may draw."""
        assert self._runner is not None
        _refuse_unscripted_draws(self._before, self._runner)
        yield
        self._before = _real_chance(self._runner)

    def model(
        self,
        deadline: Deadline,
        edge: Edge = Edge.ENDS,
        only: Sequence[Collection[int]] | None = None,
    ) -> GroupModel:
        """Return what has been explored, or for each channel `only` some of its states."""
        explorer = self.explorer
        assert explorer is not None
        runner, is_complete = explorer.runner, explorer.is_complete and only is None
        graphs = [
            quotient(graph_of(explorer, channel, edge, only[channel] if only else None), deadline)
            for channel in range(len(explorer.logs))
        ]
        description = runner.description
        notes = PlayNotes(explorer.timing.averaged, self._schema.numpy_actions)
        return GroupModel(
            self.group,
            graphs,
            replace(description, columns=None) if runner.changes_observations else description,
            self._notes.join(replace(notes, has_clock=runner.has_clock)),
            is_complete,
        )

    def close(self) -> None:
        """Free what was explored at once. The cycle collector would come too late for a merge."""
        if self.explorer is not None:
            del self.explorer.offer
        self.explorer = None

    def _attempt(self, work: Callable[[Explorer], None], deadline: Deadline) -> Stop | None:
        """Return what has made the states so far void, if anything has."""
        active.hides_cards, active.in_arrays = self._schema.hides_cards, self._in_arrays
        try:
            explorer = self._resumed(deadline)
            self._before = _real_chance(explorer.runner)
            try:
                work(explorer)
            except (OutOfTime, TooManyStates):
                self._check(explorer)
                raise
            self._check(explorer)
        except (Restart, AttributeMatters, Unfit, Failed, Refusal) as stop:
            if isinstance(stop, TooManyStates) and not self._may_mend(stop):
                raise
            return stop
        finally:
            active.hides_cards, active.in_arrays = False, None
            if self._runner is not None:
                self._runner.suspend()
        return None

    def _resumed(self, deadline: Deadline) -> Explorer:
        if self.explorer is None:
            self.explorer = self._opened(deadline)
        else:
            self.explorer.runner.resume(deadline)
        return self.explorer

    def _opened(self, deadline: Deadline) -> Explorer:
        job, schema = self._job, self._schema
        env, starts = self._prepared(deadline)
        assert self._chance is not None
        seeded = [value_at(env, address) for address in self._chance.seeded]
        self._runner = runner = Runner(env, replace(job, deadline=deadline), schema)
        runner.open()
        runner.finder.barrier.meet_all(f for goal in job.channels for f in vars(goal).values())
        scripted = {id(runner.finder.replaced.get(id(generator))) for generator in seeded}
        if (
            seeded
            and not self._warms_up
            and lays_out_once(runner, starts[0], self._masks, scripted)
        ):
            self._warms_up = True
            raise Restart
        explorer = Explorer(runner, self._masks, job.family.max_states)
        explorer.offer = Batcher(explorer, job.family.max_branches).offer
        before = _real_chance(runner)
        if (job.is_first or schema.untried) and schema.try_as_clocks(explorer.rehearse(starts[0])):
            raise Restart
        explorer.begin(starts)
        if starts[-1].seed is not None and (after := _real_chance(runner)) != before:
            before = after  # If the seed has fixed what moved, it moves it to the same place again.
            runner.starts(starts[-1], self._masks)
        _refuse_unscripted_draws(before, runner)
        if job.is_first:
            counters = frozenset(explorer.episode_counters(starts[0]))
            self._notes = replace(self._notes, episode_counters=counters)
        return explorer

    def _prepared(self, deadline: Deadline) -> tuple[gym.Env, list[ResetArguments]]:
        """Return an environment for export alone, and the start of each of the group's members."""
        if self._chance is None:
            self._examine(deadline)
        assert self._chance is not None
        env, self._spare = self._spare or self._make(), None
        self._chance.hide_in(env)
        env, own = without_start(env)
        if self._warms_up:
            if env.unwrapped.render_mode is not None:
                env.unwrapped.render_mode = None
            try:
                env.reset(options=own.options)
            except Exception as error:
                raise Failed(error, "in reset", []) from None
        starts = [construct.start_of(self._job.family, member) for member in self.group.members]
        return env, [own.under(start) for start in starts]

    def _examine(self, deadline: Deadline) -> None:
        """Make the environment twice, to learn whether it is shared and what its maker draws."""
        if not bytecode.reads_this_python():
            refuse("cannot be exported under this Python, whose bytecode is new. Use an older one")
        job, first = self._job, self._make()
        self.name = construct.variant_words(job.family, self.group.common, first)
        named = named_generators(first, job.family.source.factory)
        before, second = trace(named), self._make()
        drew = trace(named) != before
        if second.unwrapped is first.unwrapped:
            self._notes = replace(self._notes, is_shared=True)
            first, second = self._make(), self._make()
        ignored = Ignored([*job.family.ignore, *self._schema.also_ignored])
        for layer in layers(first):
            ignored.add_scope(f"{type(layer).__name__}.")
        chance = ConstructorChance(self._make, ignored, _REMAKE_SECONDS[job.is_first], deadline)
        chance.examine(first, second, drew, named)
        self._chance, self._spare = chance, first

    def _make(self) -> gym.Env:
        env = construct.make(self._job.family, self.group.members[0], self._used)
        return clone(env) if self._notes.is_shared else env

    def _check(self, explorer: Explorer) -> None:
        if explorer.runner.has_clock and explorer.log.n_branches:
            explorer.timing.finish()
        explorer.runner.finish()
        _refuse_unscripted_draws(self._before, explorer.runner)

    def _learn(self, stop: Stop) -> None:
        """Change the schema so that the next attempt gets further, or raise `stop`."""
        if isinstance(stop, AttributeMatters):
            self._schema.promote(self._not_revealed(list(stop.paths)))
        elif isinstance(stop, Unfit):
            self._do_without(stop.device)
        elif isinstance(stop, Failed):
            is_ours = stop.guessed or exceptions.names_a_stand_in(stop.error)
            self._failure = None if is_ours else stop
            if not self._take_back_a_stand_in(stop):
                self._list_if_to_blame(stop)
                raise stop
        elif isinstance(stop, Refusal):
            self._mend(stop)

    def _not_revealed(self, paths: list[str]) -> list[str]:
        """Return the paths to keep. What the constructor drew is likelier, and is tried first."""
        if self._chance is None or not (labels := sorted({*paths} & {*self._chance.labels})):
            return paths
        self._chance.reveal(labels)
        return []

    def _may_mend(self, refusal: Refusal) -> bool:
        return self._failure is not None or self._is_inherited or self._is_meant(refusal.path)

    def _is_meant(self, path: str) -> bool:
        is_new = path not in self._schema.also_ignored
        return is_new and self._runner is not None and self._runner.ignored.is_meant(path)

    def _mend(self, refusal: Refusal) -> None:
        """Change the schema where it may be to blame for a refusal, or else raise that."""
        if self._failure is not None and isinstance(refusal, TooLarge):
            raise self._failure from None
        if self._is_meant(refusal.path):
            self._schema.also_ignored.add(refusal.path)
        elif self._is_inherited:  # What another variant needed may be endless in this one.
            self._schema, self._is_inherited = StateSchema(), False
        elif isinstance(refusal, TooLarge) or not self._schema.clocks:
            raise refusal
        self._schema.keep(self._schema.clocks)

    def _do_without(self, device: Device) -> bool:
        """Turn a device of export off for the next attempts. Return whether it was on."""
        schema = self._schema
        match device:
            case Device.READ_ONLY_ARRAY if "*" not in schema.unguarded:
                schema.unguarded.add("*")
            case Device.BYPASSED_TIME_LIMIT if not schema.keeps_wrappers:
                schema.keeps_wrappers = True
            case Device.PYTHON_ACTION if not schema.numpy_actions:
                schema.numpy_actions = True
            case Device.HIDDEN_CARD if schema.hides_cards:
                schema.hides_cards = False
            case Device.TRIPWIRE if schema.has_tripwires:
                schema.has_tripwires = False
            case Device.SHORT_CLOCK if schema.clock_span < CLOCK_SPANS[-1]:
                schema.clock_span = CLOCK_SPANS[-1]
            case Device.CLOCK | Device.SHORT_CLOCK if schema.clocks:
                schema.keep(schema.clocks)
            case _:
                return False
        return True

    def _take_back_a_stand_in(self, failed: Failed) -> bool:
        """Take back what may have caused an error, the likeliest first. False: it is the user's."""
        schema, error = self._schema, failed.error
        if any(map(self._do_without, exceptions.suspected_devices(error))):
            return True
        named = exceptions.named(error, schema.stand_ins)
        labels = self._chance.labels if self._chance else []
        if suspects := failed.guessed or named or schema.clocks or schema.stand_ins or labels[:1]:
            schema.keep(self._not_revealed(suspects))
            return True
        if isinstance(error, TypeError | ValueError) and self._do_without(Device.HIDDEN_CARD):
            return True
        return isinstance(error, TypeError) and self._do_without(Device.TRIPWIRE)

    def _list_if_to_blame(self, failed: Failed) -> None:
        """Raise `MustList` if, with no attribute left to suspect, a parameter may be the cause."""
        family, partial = self._job.family, self.group.members[0]
        may_list = None in partial and math.prod(family.shape) <= family.max_variants
        if may_list and isinstance(failed.error, TypeError):
            self._used.update(i for i, at in enumerate(partial) if at is None)
            raise MustList

    def _report(self, failure: Failed) -> NoReturn:
        if isinstance(error := failure.error, ObjectiveFailed):
            raise error.__cause__ or error from None
        text = f"{self.name} raised {type(error).__name__} {failure.place}: {error}"
        advice = _DRAW_ADVICE if exceptions.names_a_draw(error) else ""
        raise ExportError(text + advice) from error


@contextmanager
def exporting(deadline: Deadline) -> Iterator[None]:
    """Enter the context of all exports: patches are in, and warnings are off.

    A variant is made many times, and its warnings would come as often, or raise as errors.
    """
    with global_generators.sole_export(deadline), rarely_collected(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _real_chance(runner: Runner) -> dict[str, object]:
    """Return a value for each real source of chance, which changes when it is drawn from."""
    generators = runner.finder.generators
    states = {f"the generator `{path}`": global_generators.state_of(g) for path, g, _ in generators}
    return global_generators.trace() | states


def _refuse_unscripted_draws(before: dict[str, object], runner: Runner) -> None:
    """Refuse if a real generator has moved, since its draw was taken for determinism."""
    first = {f"the generator `{path}`": state for path, _, state in runner.finder.generators}
    now = {name: state for name, state in _real_chance(runner).items() if state is not None}
    drawn = [name for name, state in now.items() if (first | before)[name] not in (state, None)]
    if drawn := [name for name in drawn if not global_generators.others_draw_from(name)]:
        refuse(f"draws from {drawn[-1]} in a way that export cannot follow. Use self.np_random")
