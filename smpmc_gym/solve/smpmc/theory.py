"""The model checker as a theory solver, on Z3's user propagator."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from ctypes import c_void_p
from typing import Any

import numpy as np
import z3

from smpmc_gym.model.mdp import Ints
from smpmc_gym.model.problem import Box, option_name
from smpmc_gym.solve.knowledge import Conflict
from smpmc_gym.solve.smpmc.conflicts import explain
from smpmc_gym.solve.smpmc.z3_solver import OptionSolver
from smpmc_gym.solve.witnesses import Witness
from smpmc_gym.solve.workspace import Workspace


class Theory:
    """Bounds the box that Z3's partial assignment leaves, and answers with a conflict if it fails.

    It uses the C interface, whose callbacks cost a tenth of those of `z3.UserPropagateBase`.
    """

    def __init__(self, workspace: Workspace, smt: OptionSolver) -> None:
        self.found: list[Conflict] = []
        self._workspace, self._smt = workspace, smt
        self._cutoff, self._until = -np.inf, 0
        self._option_of: dict[int, int] = {}
        self._ruled_out: list[int] = []
        self._levels: list[int] = []
        self._checked: list[int] | None = None
        self._passed: dict[Witness, tuple[float, Ints]] = {}
        self._error: BaseException | None = None
        self._false = z3.BoolVal(False, smt.context)
        self._connect()

    def watch(self, options: Iterable[int]) -> None:
        """Have Z3 report when it rules out one of these options."""
        smt = self._smt
        for option in options:
            term = smt.constant(option_name(option)).ast
            self._option_of[term.value] = option
            z3.Z3_solver_propagate_register(smt.context.ref(), smt.solver.solver, term)

    def check(self, assumptions: list[z3.BoolRef], cutoff: float, until: int) -> bool | None:
        """Run Z3. Once the meter reads `until`, the theory falls silent and lets it finish."""
        self._cutoff, self._until, self._checked = cutoff, until, None
        answer = self._smt.check(assumptions, until - self._workspace.meter.spent)
        if (error := self._error) is not None:
            self._error = None
            raise error
        return answer

    def _connect(self) -> None:
        context, solver = self._smt.context.ref(), self._smt.solver.solver
        # The callbacks must live as long as the solver, and must not keep us alive.
        ruled_out, levels, option_of = self._ruled_out, self._levels, self._option_of
        false, on_pause = self._false.ast.value, weakref.WeakMethod(self._on_pause)

        def pop(_: int, __: int, count: int) -> None:
            del ruled_out[levels[-count] :], levels[-count:]

        def fixed(_: int, __: int, term: int, value: int) -> None:
            if value == false:
                ruled_out.append(option_of[term])

        def pause(_: int, handle: int, *__: int) -> None:
            if (method := on_pause()) is not None:
                method(handle)

        callbacks: list[Callable[..., Any]] = [
            z3.Z3_push_eh(lambda *_: levels.append(len(ruled_out))),
            z3.Z3_pop_eh(pop),
            z3.Z3_fresh_eh(lambda *_: None),
            z3.Z3_fixed_eh(fixed),
            z3.Z3_decide_eh(pause),
            z3.Z3_final_eh(pause),
        ]
        self._smt.solver.callbacks = callbacks
        z3.Z3_solver_propagate_init(context, solver, c_void_p(1), *callbacks[:3])
        z3.Z3_solver_propagate_fixed(context, solver, callbacks[3])
        z3.Z3_solver_propagate_decide(context, solver, callbacks[4])
        z3.Z3_solver_propagate_final(context, solver, callbacks[5])

    def _on_pause(self, handle: int) -> None:
        is_late = self._workspace.meter.spent >= self._until
        if is_late or self._error or self._checked == self._ruled_out:
            return
        self._checked = self._ruled_out.copy()
        try:
            box = self._workspace.rules.box.copy()
            box[self._ruled_out] = False
            if (conflict := self._refute(box)) is not None:
                self.found.append(conflict)
                self._report(handle, conflict)
        except BaseException as error:  # Z3 would swallow it.
            self._error = error

    def _refute(self, box: Box) -> Conflict | None:
        workspace = self._workspace
        workspace.meter.charge(20_000)
        if not workspace.space.counts(box).all():
            return None  # Z3 is about to notice.
        for witness in workspace.obligations(box):
            needed = witness.needs(self._cutoff)
            bound, used = self._passed.get(witness, (-np.inf, None))
            if used is not None and bound >= needed and box[used].all():
                continue
            part = witness.model.restrict(box)
            if not part.reaches(needed):
                workspace.promote(witness)
                return explain(workspace, witness, box, self._cutoff)
            advice = part.advise(workspace.rules.box & witness.variant)
            self._passed[witness] = part.estimate(), np.flatnonzero(advice.used)
        return None

    def _report(self, handle: int, conflict: Conflict) -> None:
        ruled_out = set(self._ruled_out)
        terms = [self._smt.constant(option_name(o)).ast for o in conflict.escapes if o in ruled_out]
        reasons, none = (z3.Ast * len(terms))(*terms), (z3.Ast * 0)()
        z3.Z3_solver_propagate_consequence(
            self._smt.context.ref(),
            c_void_p(handle),
            len(terms),
            reasons,
            0,
            none,
            none,
            self._false.ast,
        )
