"""Estimate what each option would cost a best scheduler, to guide searches. It proves nothing.

Taking the choice c in the state s, in place of the scheduler's, changes the value by about

    visits(s) * (Q(s, c) - v(s)),

where Q is the value of taking c once. Its negative is the choice's *regret*. An option's *loss* is
the sum, over the states that name its parameter, of the least regret among the choices it leaves.
"""

from __future__ import annotations

import numpy as np

from smpmc_gym.check.graph import Colors, Graph, meets
from smpmc_gym.check.jit import inner, kernel, signed
from smpmc_gym.model.mdp import Bools, Floats, Ints

_PASSES = 24
_LEAST = 1e-30


@kernel
def follow(
    graph: Graph, scheduler: Ints, value: Floats, spread: float, worst: float
) -> tuple[Floats, Floats]:
    """Return each choice's flow, which is about how often it is taken, and its regret.

    All that the scheduler can reach has some flow.
    """
    n, m = len(scheduler), len(graph.leak)
    order, seen = np.zeros(n, np.uint32), np.zeros(n, np.uint32)
    mass, visits = np.zeros(n, np.float64), np.zeros(n, np.float64)
    mass[0], found = 1.0, n if spread > 0 else 1
    for s in range(1, found):
        order[s], seen[s], mass[s] = s, 1, spread / n
    for _ in range(_PASSES):
        i = 0
        while i < found:
            state, i = order[i], i + 1
            choice, here = scheduler[state], mass[state]
            mass[state] = 0
            if choice < 0 or (here < 1e-9 and visits[state] > 0):
                continue
            visits[state] += here + _LEAST
            for branch in range(graph.branch_start[choice], graph.branch_start[choice + 1]):
                target = graph.target[branch]
                mass[target] += here * graph.probability[branch]
                if not seen[target]:
                    seen[target], order[found] = 1, target
                    found += 1
        moving = 0.0
        for i in range(found):
            moving += mass[order[i]]
        if moving < 0.02:
            break
    flow, regret = np.zeros(m, np.float64), np.zeros(m, np.float64)
    for state in order[:found]:
        if visits[state] > 0:
            flow[scheduler[state]] = visits[state]
            for c in range(graph.choice_start[state], graph.choice_start[state + 1]):
                gap = value[state] - graph.reward[c]
                for branch in range(graph.branch_start[c], graph.branch_start[c + 1]):
                    gap -= graph.probability[branch] * value[graph.target[branch]]
                if c != scheduler[state]:
                    regret[c] = visits[state] * (gap if abs(gap) < worst else worst)
    return flow, regret


@inner
def _least_regret(
    graph: Graph,
    colors: Colors,
    box: Bools,
    regret: Floats,
    state: int,
    parameter: int,
    least: Floats,
) -> None:
    """For each option, find the state's best choice if just this parameter were set to it."""
    first, last = colors.option_start[parameter], colors.option_start[parameter + 1]
    for option in range(first, last):
        least[option] = np.inf
    for c in range(graph.choice_start[state], graph.choice_start[state + 1]):
        own, others_hold, origin = -1, True, graph.origin[c]
        for i in range(colors.color_start[origin], colors.color_start[origin + 1]):
            literal = colors.color_literal[i]
            if colors.literal_parameter[literal] == parameter:
                own = literal
            elif len(box) and not meets(colors, literal, box):
                others_hold = False
        if others_hold and own < 0:
            for option in range(first, last):
                least[option] = regret[c] if regret[c] < least[option] else least[option]
        elif others_hold:
            for i in range(colors.literal_start[own], colors.literal_start[own + 1]):
                option = colors.literal_option[i]
                least[option] = regret[c] if regret[c] < least[option] else least[option]


@kernel
def by_option(
    graph: Graph, colors: Colors, domain: Bools, box: Bools, flow: Floats, regret: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return for each option the regret that picking it causes, and the flow for and against it.

    Only parameters with several options in `domain` count. Other parameters stay within `box`,
    which may be empty if it enables every choice.
    """
    n_options, n_parameters = len(domain), len(colors.option_start) - 1
    loss, least = np.zeros(n_options, np.float64), np.empty(n_options, np.float64)
    used, missed = np.zeros(n_options, np.float64), np.zeros(n_options, np.float64)
    kept, met_in = np.zeros(n_parameters, np.uint32), np.zeros(n_parameters, np.uint32)
    for parameter in range(n_parameters):
        for option in range(colors.option_start[parameter], colors.option_start[parameter + 1]):
            kept[parameter] += domain[option]
    for s in range(len(graph.choice_start) - 1):
        for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
            if flow[c] == 0:
                continue
            for i in range(
                colors.color_start[graph.origin[c]], colors.color_start[graph.origin[c] + 1]
            ):
                literal = colors.color_literal[i]
                parameter = colors.literal_parameter[literal]
                if kept[parameter] < 2:
                    continue
                is_new, met_in[parameter] = met_in[parameter] != s + 1, s + 1
                if is_new:
                    _least_regret(graph, colors, box, regret, s, parameter, least)
                k, end = colors.literal_start[literal], colors.literal_start[literal + 1]
                for option in range(
                    colors.option_start[parameter], colors.option_start[parameter + 1]
                ):
                    if k < end and colors.literal_option[k] == option:
                        used[option] += flow[c]
                        k += 1
                    else:
                        missed[option] += flow[c]
                    if is_new and least[option] < np.inf:
                        loss[option] += least[option]
    return loss, used, missed


@kernel
def round_off(option_start: Ints, box: Bools, score: Floats) -> tuple[Bools, Floats]:
    """Return the box of each parameter's option with the lowest score, and those scores.

    A parameter with one option left gets minus infinity.
    """
    picked = np.empty(len(box), np.bool_)
    lowest = np.empty(len(option_start) - 1, np.float64)
    for parameter in range(len(lowest)):
        best, count = -1, 0
        for option in range(option_start[parameter], option_start[parameter + 1]):
            picked[option] = False
            count += box[option]
            if box[option] and (best < 0 or score[option] < score[best]):
                best = signed(option)
        picked[best], lowest[parameter] = True, score[best] if count > 1 else -np.inf
    return picked, lowest
