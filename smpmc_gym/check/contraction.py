"""Route branches past the states that have one choice. Without a horizon, no value changes."""

from __future__ import annotations

import numpy as np

from smpmc_gym.check.graph import Graph, GraphFields
from smpmc_gym.check.jit import kernel, signed


@kernel
def contract(graph: Graph, backwards: bool) -> GraphFields:
    """Return the fields of a graph with the same states and choices, of which fewer are reachable.

    States are rewritten in turn. A branch to one that is done takes over its branches, where that
    does not make the graph grow.
    """
    n, m, size = len(graph.choice_start) - 1, len(graph.leak), len(graph.target)
    room = 2 * size + 2
    target, probability = np.empty(room, np.uint32), np.empty(room, np.float64)
    first, last = np.zeros(m, np.uint32), np.zeros(m, np.uint32)
    reward, leak = np.empty(m, np.float64), np.empty(m, np.float64)
    least = np.empty(m, np.float64)
    arrivals, place = np.zeros(n, np.uint32), np.zeros(n, np.uint32)
    for branch in range(size):
        arrivals[graph.target[branch]] += 1
    end, spare = 1, size  # Entry 0 stays empty, so that a `place` of 0 is in no choice.
    for i in range(n):
        s = n - 1 - i if backwards else i
        for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
            first[c], reward[c], leak[c] = end, graph.reward[c], graph.leak[c]
            least[c] = leak[c] if leak[c] > 0 else 1.0
            for branch in range(graph.branch_start[c], graph.branch_start[c + 1]):
                t, weight = graph.target[branch], graph.probability[branch]
                via = graph.choice_start[t]
                skips = s > 0 and graph.choice_start[t + 1] == via + 1 and last[via] > 0
                count = signed(last[via]) - signed(first[via]) if skips else 1
                grows = (count - 1) * (arrivals[t] - 1) > 2 or count - 1 > spare
                if skips and not grows and weight * least[via] > 1e-100:  # Nothing underflows.
                    reward[c] += weight * reward[via]
                    leak[c] += weight * leak[via]
                    spare -= count - 1
                    weakest = weight * least[via]
                else:
                    skips, count, weakest = False, 1, weight
                least[c] = weakest if weakest < least[c] else least[c]
                for k in range(count):
                    to = target[first[via] + k] if skips else t
                    if place[to] < first[c]:
                        place[to], target[end], probability[end] = end, to, 0.0
                        end += 1
                    probability[place[to]] += weight * (probability[first[via] + k] if skips else 1)
            last[c] = end
    start = np.zeros(m + 1, np.uint32)
    targets, probabilities = np.empty(end - 1, np.uint32), np.empty(end - 1, np.float64)
    for c in range(m):
        at = start[c]
        for k in range(first[c], last[c]):
            targets[at], probabilities[at] = target[k], probability[k]
            at += 1
        start[c + 1] = at
    return graph.choice_start, start, targets, probabilities, reward, leak, graph.origin
