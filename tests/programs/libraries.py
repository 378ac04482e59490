"""The fragments that leave the program's own plain code: other files, libraries and callables.

The marks are those of `pieces.py`. `<t>` is a number that export has a stand-in for, if it can.
"""

import re

HELPERS = """\
import functools
import operator

import numpy as np

FAST, SLOW = 'fast', 'slow'
LAST = {'value': 0}


def same(first, second):
    return first is second


def kind_of(value):
    match value:
        case bool():
            return 5
        case int(n) if n > 2:
            return 4
        case 0 | 2:
            return 3
        case np.integer() | float():
            return 2
        case [first, *_] | {'first': first}:
            return kind_of(first) + 1
    return 1


def scaled(value, by, plus=0):
    return value * by + plus


def flag_of(value):
    return 3 if value is True else 1 if value is False else 2


def logged(function):
    @functools.wraps(function)
    def wrapper(*arguments, **named):
        return function(*arguments, **named)
    return wrapper


class Decorator:
    def __init__(self, function):
        self.function = function

    def __call__(self, *arguments):
        return self.function(*arguments)


class Above:
    def __init__(self, limit):
        self.limit = limit

    def __call__(self, value):
        return (value > self.limit) is True


@functools.lru_cache(maxsize=None)
def fares(zone):
    return np.array([1, 2 + zone % 3])


@functools.cache
def ways(n):
    return 1 if n < 2 else (ways(n - 1) + ways(n - 2)) % 5


@functools.singledispatch
def weight(value):
    return 1


weight.register(int, lambda value: value % 3)
double = functools.partial(scaled, by=2)
flagged = Decorator(logged(flag_of))
"""
"""A file of its own, which programs import as `helpers`."""

_DEFINITIONS = {
    "SERIES": "import pandas as pd\nSERIES = pd.Series([3, 1, 4, 2, 5, 1], index=range(2, 8))",
    "SCATTERED": "import pandas as pd\nSCATTERED = pd.Series([2, 5, 3, 4], index=[1, 3, 4, 10])",
    "FRAME": "import pandas as pd\nFRAME = pd.DataFrame({'a': range(24), 'b': [4, 0, 1] * 8})",
    "is_integer": "from pandas.api.types import is_integer",
    "SPARSE": "from scipy import sparse\nSPARSE = sparse.csr_array(GRID)",
    "special": "from scipy import special",
    "TREE": "from scipy.spatial import cKDTree\nTREE = cKDTree([[0], [2.2], [4.4], [9.9]])",
    "GRAPH": "import networkx as nx\nGRAPH = nx.lollipop_graph(4, 20)",
    "statistics": "import statistics",
    "Fraction": "from fractions import Fraction",
}

ALL_IMPORTS = "import minigrid, networkx, pandas, scipy.sparse, scipy.spatial, scipy.special"


def definitions_for(source):
    """Return the lines that define what some source takes from libraries."""
    return "\n".join(
        text for name, text in _DEFINITIONS.items() if re.search(rf"\b{name}\b", source)
    )


CALLS = [
    "helpers.kind_of(<t>)",
    "helpers.kind_of(<v> > <k>)",
    "helpers.kind_of((<t>, 1))",
    "helpers.kind_of({'first': <t>})",
    "int(helpers.same(int(<t>), 3))",
    "int(type(<t>) is int)",
    "int(int in map(type, [<t>]))",
    "int(operator.is_(<v> > <k>, True))",
    "helpers.flag_of(<t> > 2)",
    "helpers.flagged(<v> > <k>)",
    "helpers.double(<t>)",
    "functools.partial(helpers.flag_of, <v> == 1)()",
    "sum(map(helpers.Above(1), [<v>, <t>]))",
    "max([<v>, <v>], key=helpers.Above(<k>))",
    "helpers.fares(<t>)[<v> % 2]",
    "helpers.ways(<t>)",
    "helpers.weight(<t>)",
    "functools.reduce(operator.add, [<v>, <t>, 1])",
    "int(SERIES.get(<t>, 0))",
    "int(SCATTERED.get(<t>, 0))",
    "int(<t> in SERIES.index)",
    "int(SERIES.iloc[<t> % 6])",
    "int(FRAME.at[<t>, 'b'])",
    "int(is_integer(<t>))",
    "int(SPARSE[<t> % 8, <v>])",
    "int(special.comb(<t>, 2, exact=True)) % 7",
    "int(special.expit(float(<t>) - 2) * 4)",
    "int(TREE.query([<t>])[1])",
    "GRAPH.degree[<t>]",
    "int(GRAPH.has_edge(<v>, <t>))",
    "int(statistics.median([int(<t>), 2, 4]))",
    "int(Fraction(int(<t>), 2) * 3)",
]
"""Numbers."""

DECORATORS = ["", "", "", "@helpers.logged\n"]

_SCORING = """\
def score(step, name=None):
    return {score}
"""
_FORMS = [
    "SCORE = score",
    "SCORE = lambda step: score(step)",
    "SCORE = functools.partial(score, name='any')",
    "SCORE = helpers.logged(score)",
    "SCORE = helpers.Decorator(score)",
    "class Score:\n    def __call__(self, step):\n        return {score}\nSCORE = Score()",
    "class Score:\n    def of(self, step):\n        return {score}\nSCORE = Score().of",
    "SCORE = lambda step: next(map(functools.partial(score, name='any'), [step]))",
]
SCORES = {
    "reach": [
        "2 < step.reward < 20",
        "step.info.get('hit') is True",
        "helpers.flag_of(step.info.get('hit')) == 3",
        "helpers.kind_of(step.info.get('hit', 0)) == 5 and step.info['hit']",
        "SERIES.get(step.info.get('time', 0), 0) > 1 and step.reward > 2",
    ],
    "cost": [
        "step.info['cost']",
        "step.info['cost'] + (step.info.get('hit') is False)",
        "step.info['cost'] + helpers.kind_of(step.info.get('time', 0))",
        "step.info['cost'] + helpers.fares(step.info.get('time', 0))[1]",
        "step.info['cost'] + int(is_integer(step.info.get('time')))",
    ],
}
"""What an objective makes of a step."""


def scoring(goal, pick):
    """Return the lines that define `SCORE`, the function of an objective."""
    return (_SCORING + pick(_FORMS)).format(score=pick(SCORES[goal])) if goal in SCORES else ""
