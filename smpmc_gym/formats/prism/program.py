"""Write a colored MDP as a PRISM program with one command for each choice.

The program keeps the horizon in a clock that is not observable. The discount is a chance of
ending after each step, which gives the same expected sum. A step notes its reward in `pay`, and the
next state pays it: PAYNT would unfold a reward on a command over all holes that any reward names.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP, Parameter

VARIANT_PREFIX = "env_"
"""What the names of the holes that tell variants apart start with."""

_KEYWORDS = re.compile(
    r"A|C|E|F|G|I|P|R|S|U|W|X|[PR]m(in|ax)|bool|ceil|clock|const|ctmc|ctmdp|double|dtmc|false|"
    r"filter|floor|formula|func|global|hole|int|label|log|ma|max|mdp|min|mod|pomdp|pow|prob|pta|"
    r"rate|round|smg|true|(end)?(init|invariant|module|observables?|player|rewards|system)|"
    r"nondeterministic|probabilistic|stochastic|"
    r"s|t|limit|pay|last|over|acting|observation|done|goal|wait|(env|act|seen)_\w*"
)


@dataclass(frozen=True, eq=False)
class Program:
    """A family's model and names, from which each form of its PRISM text is made."""

    mdp: ColoredMDP
    feature_values: NDArray[np.int64]  # [observations, features]
    feature_names: Sequence[str]
    action_names: Sequence[str]
    sign: int = 1
    """-1 writes the rewards negated."""

    def chains(self) -> Iterator[str]:
        """Yield the lines of a family of Markov chains, whose holes pick variant and actions."""
        yield "dtmc\n"
        yield from self._variant_declarations(as_holes=True)
        yield f"\n// The action at each observation. {_options_in_words(self.action_names)}"
        for observation in np.unique(self.mdp.observation[self.mdp.observation != NONE]):
            features = zip(self._features, self.feature_values[observation], strict=True)
            yield "// " + ", ".join(f"{name} = {value}" for name, value in features)
            yield f"hole int act_{observation} in {{0..{len(self.action_names) - 1}}};"
        yield from self._body(observed=False)

    def pomdp(self, *, as_holes: bool) -> Iterator[str]:
        """Yield the lines of a POMDP, whose variant is picked by holes or by open constants."""
        yield "pomdp\n"
        yield from self._variant_declarations(as_holes)
        yield f'\nobservable "acting" = s != {START} & s != over;'
        for column, name in enumerate(self._seen):
            yield f'observable "{name}" = seen_{column};'
        yield from self._body(observed=True)

    @cached_property
    def holes(self) -> dict[str, Parameter]:
        """The parameters that have a choice. Holes are independent, so a filter makes them one."""
        parameters = self.mdp.parameters
        if self.mdp.admitted is not None:
            labels = (
                ", ".join(f"{p.name}={p.options[i]}" for p, i in zip(parameters, row, strict=True))
                for row in self._variants
            )
            parameters = (Parameter("variant", tuple(labels)),)
        names = identifiers((p.name for p in parameters), prefix=VARIANT_PREFIX)
        return dict(zip(names, parameters, strict=True))

    @cached_property
    def open_holes(self) -> list[str]:
        return [name for name, parameter in self.holes.items() if len(parameter.options) > 1]

    @cached_property
    def _variants(self) -> NDArray[np.intp]:
        assert self.mdp.admitted is not None
        return np.array(list(self.mdp.admitted.members()))

    @cached_property
    def _features(self) -> list[str]:
        return identifiers(self.feature_names)

    @cached_property
    def _actions(self) -> list[str]:
        return identifiers([*self.feature_names, *self.action_names])[len(self.feature_names) :]

    @cached_property
    def _seen(self) -> dict[str, NDArray[np.int64]]:
        """The features, and the number of the observation where they leave two alike."""
        seen = dict(zip(self._features, self.feature_values.T, strict=True))
        if len(np.unique(self.feature_values, axis=0)) < len(self.feature_values):
            seen["observation"] = np.arange(len(self.feature_values))
        return seen

    @cached_property
    def _pay_of_branch(self) -> list[tuple[float, int]]:
        rows = self.mdp.clock_row
        rows = np.full(len(self.mdp.reward), NONE) if rows is None else rows
        return list(zip(self.mdp.reward.tolist(), rows.tolist(), strict=True))

    @cached_property
    def _pays(self) -> dict[tuple[float, int], int]:
        """The value of `pay` for each reward and row of clock rewards. 0 pays nothing."""
        return {pay: i for i, pay in enumerate(dict.fromkeys([(0.0, NONE), *self._pay_of_branch]))}

    @cached_property
    def _longest(self) -> int:
        return int(self.mdp.horizon.max(initial=0))

    def _variant_declarations(self, as_holes: bool) -> Iterator[str]:
        for name in self.open_holes:
            parameter = self.holes[name]
            yield f"// {_quoted(parameter.name)}. {_options_in_words(parameter.options)}"
            last = len(parameter.options) - 1
            yield f"hole int {name} in {{0..{last}}};" if as_holes else f"const int {name};"

    def _body(self, observed: bool) -> Iterator[str]:
        yield "\nmodule episode"
        yield f"  s : [0..{self.mdp.n_states}] init {START}; // The state, or over."
        yield f"  pay : [0..{len(self._pays)}] init 0; // Which reward the last step gave."
        if self._longest:
            yield f"  t : [0..{self._longest}] init 0; // The steps taken."
            yield f"  limit : [0..{self._longest}] init 0; // The horizon, or 0 for none."
        for column, values in enumerate(self._seen.values() if observed else ()):
            yield f"  seen_{column} : [{values.min(initial=0)}..{values.max(initial=1)}] init 0;"
        for state in range(self.mdp.n_states):
            for choice in range(*self.mdp.choice_start[state : state + 2]):
                yield from self._command(state, choice, observed)
        clock = " & (t'=0) & (limit'=0)" if self._longest else ""
        yield f"  [wait] s=over -> (pay'=0){clock};"
        yield "endmodule\n"
        yield from self._rewards()

    def _command(self, state: int, choice: int, observed: bool) -> Iterator[str]:
        tests = [f"s={state}", *self._color(choice)]
        if "false" in tests:
            return
        action = self.mdp.action[choice]
        label = "wait" if state == START else self._actions[action]
        if state != START and not observed:
            tests.append(f"act_{self.mdp.observation[state]}={action}")
        clock = ""
        if self._longest and state == START:
            clock = f" & (limit'={max(self.mdp.horizon[choice], 0)})"
        elif self._longest:
            clock = " & (t'=min(t+1, limit))"
        updates = (
            f"{number(p)} : {self._arrival(state, target, observed)} & (pay'={pay}){clock}"
            for (target, pay), p in self._outcomes(state, choice).items()
            if p > 0
        )
        yield f"  [{label}] {' & '.join(tests)} -> {' + '.join(updates)};"

    def _outcomes(self, state: int, choice: int) -> dict[tuple[int, int], float]:
        """Return the probability of each target and value of `pay`."""
        going_on = 1.0 if state == START else self.mdp.measure.discount
        outcomes: dict[tuple[int, int], float] = defaultdict(float)
        for branch in range(*self.mdp.branch_start[choice : choice + 2]):
            pay = self._pays[self._pay_of_branch[branch]]
            outcomes[int(self.mdp.target[branch]), pay] += self.mdp.probability[branch] * going_on
            outcomes[END, pay] += self.mdp.probability[branch] * (1 - going_on)
        return outcomes

    def _arrival(self, state: int, target: int, observed: bool) -> str:
        ended = {"s": "over"} | {f"seen_{i}": "0" for i in range(len(self._seen) * observed)}
        values = ended
        if target != END:
            seen = [column[self.mdp.observation[target]] for column in self._seen.values()]
            values = dict(zip(ended, map(str, [target, *seen]), strict=False))
            if self._longest and state != START:
                values = {name: f"(last ? {ended[name]} : {v})" for name, v in values.items()}
        return " & ".join(f"({name}'={value})" for name, value in values.items())

    def _color(self, choice: int) -> list[str]:
        mdp, names = self.mdp, list(self.holes)
        allowed = {}
        for literal in mdp.color_literal[slice(*mdp.color_start[choice : choice + 2])]:
            options = mdp.literal_option[slice(*mdp.literal_start[literal : literal + 2])]
            parameter = int(np.searchsorted(mdp.option_start, options[0], side="right")) - 1
            allowed[parameter] = np.sort(options - mdp.option_start[parameter])
        if mdp.admitted is not None and allowed:
            fits = [np.isin(self._variants[:, p], options) for p, options in allowed.items()]
            allowed = {0: np.flatnonzero(np.all(fits, axis=0))}
        return [
            _one_of(names[p], options.tolist())
            for p, options in allowed.items()
            if len(options) < len(self.holes[names[p]].options)
        ]

    def _rewards(self) -> Iterator[str]:
        yield f"const int over = {self.mdp.n_states};"
        if self._longest:
            yield "formula last = t + 1 = limit;"
        yield 'label "done" = s=over & pay=0;'
        yield 'label "goal" = s=over & pay>0;\n'
        yield 'rewards "value"'
        yield "  pay=0 : 0;"
        for (reward, row), pay in self._pays.items():
            if reward:
                yield f"  pay={pay} : {number(self.sign * reward)};"
            for steps, extra in enumerate(self.mdp.clock_reward[row] if row != NONE else ()):
                yield f"  pay={pay} & t={steps + 1} : {number(self.sign * extra)};"
        yield "endrewards"


def number(value: float) -> str:
    """Write a float so that it reads back the same, with no exponent."""
    digits = format(Decimal(repr(float(value) + 0.0)), "f")
    return digits if "." in digits else digits + ".0"


def identifiers(names: Iterable[str], prefix: str = "") -> list[str]:
    """Turn users' names into distinct PRISM identifiers that the program does not use itself."""
    taken: dict[str, None] = {}
    for name in names:
        word = prefix + (re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_") or "unnamed")
        if not prefix and (word[0].isdigit() or _KEYWORDS.fullmatch(word)):
            word = f"the_{word}"
        # PAYNT defines NAME_MIN and NAME_MAX for each hole.
        while word in taken or word.endswith(("_MIN", "_MAX")):
            word += "_"
        taken[word] = None
    return list(taken)


def _quoted(text: str) -> str:
    """Users' text for a comment: ASCII on one line."""
    return json.dumps(text)


def _options_in_words(options: Sequence[str]) -> str:
    return ", ".join(f"{index}: {_quoted(option)}" for index, option in enumerate(options))


def _one_of(name: str, options: list[int]) -> str:
    """Return a test for some options in rising order, with a range for each run of them."""
    runs = [[o for _, o in run] for _, run in groupby(enumerate(options), lambda x: x[1] - x[0])]
    tests = [f"{name}={r[0]}" if len(r) == 1 else f"{name}>={r[0]} & {name}<={r[-1]}" for r in runs]
    return f"({' | '.join(tests)})" if len(tests) > 1 else "".join(tests) or "false"
