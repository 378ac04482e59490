"""The pairs of features that cannot go together. Every other pair works.

A public function says which features its call uses, and `refuse_clashes` names both of a pair.
"""

from __future__ import annotations

import enum
from collections.abc import Mapping


class Use(enum.Enum):
    """A feature that a call can use."""

    TABLE = enum.auto()
    SIZE = enum.auto()
    MEMORY = enum.auto()
    MEAN = enum.auto()
    REGRET = enum.auto()
    TEMPLATE = enum.auto()
    RANGE = enum.auto()
    DECISION_CONSTRAINT = enum.auto()
    FORMULA_ON_VARIANTS = enum.auto()
    MASKS = enum.auto()
    WORST_CASE_OF_RANGE = enum.auto()
    SAMPLING = enum.auto()
    VERIFY = enum.auto()
    EXPORT_SKETCH = enum.auto()
    SKETCH_OF_CHAINS = enum.auto()
    SKETCH_OF_MDPS = enum.auto()
    BUDGET = enum.auto()
    PARTIAL_FORALL = enum.auto()
    HOLES = enum.auto()
    FALLBACK = enum.auto()


_CHAINS = "A family of chains has holes to fill, not actions to take, so it can have no"

_SAMPLED = "An answer that is sampled, by confidence=, cannot have"

_CLASHES = {
    (Use.TABLE, Use.SIZE): "max_nodes and max_depth limit a tree. Leave them out with tree=False.",
    (Use.TABLE, Use.TEMPLATE): "A template is a tree. Leave it out with tree=False.",
    (Use.REGRET, Use.RANGE): (
        'over="regret" needs the best value of each variant, and {1} has a Range, with no end of '
        "them. List some values instead."
    ),
    (Use.MEAN, Use.RANGE): (
        'over="mean" cannot take a Range, as {1} has: a range says nothing of how likely its '
        "values are. List some values instead or, to draw from it evenly, pass confidence=."
    ),
    (Use.SAMPLING, Use.TABLE): f"{_SAMPLED} tree=False, since a table must list all observations.",
    (
        Use.SAMPLING,
        Use.REGRET,
    ): f'{_SAMPLED} over="regret", which needs each variant\'s best value.',
    (Use.SAMPLING, Use.DECISION_CONSTRAINT): (
        f"{_SAMPLED} {{1}}, which is about all observations. Limit a risk with AtMost instead."
    ),
    (Use.SAMPLING, Use.MASKS): (
        f"{_SAMPLED} mask_actions=True, since masks bind in all states. Let the environment "
        f"ignore or punish a masked action instead."
    ),
    (Use.SAMPLING, Use.WORST_CASE_OF_RANGE): (
        f"{_SAMPLED} the worst case over a Range, as {{1}} has. List some values, or ask for "
        f'over="mean".'
    ),
    (Use.FORMULA_ON_VARIANTS, Use.RANGE): (
        "{0} names parameters of the family, which a family with a Range does not allow. Narrow "
        "the family itself, or list some values."
    ),
    (Use.FORMULA_ON_VARIANTS, Use.MEAN): (
        'over="mean" is over all variants, so no Formula may name parameters of the family. '
        "Choose the variants with where= instead."
    ),
    (Use.EXPORT_SKETCH, Use.RANGE): (
        "A sketch has only listed options, and {1} has a Range. List some values instead."
    ),
    (Use.VERIFY, Use.DECISION_CONSTRAINT): (
        "verify measures values, so its constraints are AtLeast and AtMost. {1} is about the "
        "decisions themselves: pass it to synthesize."
    ),
    (Use.SKETCH_OF_CHAINS, Use.SIZE): f"{_CHAINS} tree and no memory. Leave out nodes and memory.",
    (Use.SKETCH_OF_CHAINS, Use.MEMORY): f"{_CHAINS} memory. Leave out nodes and memory.",
    (Use.SKETCH_OF_MDPS, Use.PARTIAL_FORALL): (
        "All holes of an mdp or a pomdp are uncontrollable. Leave out forall."
    ),
    (Use.FALLBACK, Use.HOLES): (
        "fallback is for a single mdp or pomdp, and this sketch has holes. Leave out fallback."
    ),
    (Use.FALLBACK, Use.TABLE): "fallback says what the leaves of a tree do. Give nodes as well.",
    (Use.SKETCH_OF_MDPS, Use.BUDGET): (
        "A budget is on the holes of a dtmc. Leave it out for an mdp or pomdp."
    ),
}


def have_clash(uses: Mapping[Use, str | bool]) -> bool:
    """Return whether two features clash."""
    return any(uses.get(first) and uses.get(second) for first, second in _CLASHES)


def refuse_clashes(uses: Mapping[Use, str | bool]) -> None:
    """Raise `ValueError` if two features clash. A text says where the call uses its feature."""
    for (first, second), message in _CLASHES.items():
        if uses.get(first) and uses.get(second):
            raise ValueError(message.format(uses[first], uses[second]))
