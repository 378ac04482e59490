"""What Storm says of each member of a sketch, written out as an ordinary PRISM program."""

from itertools import product

import stormpy

EXACT = stormpy.environments.exact()
ITERATING = stormpy.environments.Environment()
ITERATING.solver().min_max().precision = stormpy.Rational("1/10000000000")


class MemberRefused(Exception):
    """Storm finds a variable out of its range."""


def table_of_values(case, scratch):
    """Return, for each policy, the values of the properties in each variant.

    A policy of a chain is the options of its holes, as `solve_sketch` prints them.
    """
    is_ours = [case.kind == "dtmc" and not hole.name.startswith("env") for hole in case.holes]
    table = {}
    for options in product(*(hole.options for hole in case.holes)):
        picked = tuple(option for option, ours in zip(options, is_ours, strict=True) if ours)
        for actions in product("ab", repeat=len(case.observations)):
            text = member(case, options, actions)
            table.setdefault(picked + actions, []).append(values(case, text, scratch))
    return table


def member(case, options=(), actions=()):
    """With actions, a module that plays them makes the member a chain."""
    lines = ["dtmc" if actions else case.model_type]
    for hole, option in zip(case.holes, options, strict=True):
        lines.append(f"const {hole.type} {hole.name} = {option};")
        lines.append(f"const {hole.type} {hole.name}_MAX = {hole.options[-1]};")
    lines.append(case.body)
    if actions:
        rules = [
            f"[{a}] {seen} -> true;" for a, seen in zip(actions, case.observations, strict=True)
        ]
        lines += ["module policy", *rules, "[a] false -> true; [b] false -> true;", "endmodule"]
    return "\n".join(lines)


def values(case, text, scratch):
    model, queries = build(case, text, scratch)
    return [
        stormpy.model_checking(model, query, environment=environment(model, asked)).get_value(
            model.initial_states[0]
        )
        for query, asked in zip(queries, case.properties, strict=True)
    ]


def environment(model, asked):
    if "discount" in asked.path:
        return ITERATING
    # In doubles, Storm's exact policy iteration may never end.
    return stormpy.environments.sound() if model.is_nondeterministic_model else EXACT


def build(case, text, scratch):
    (scratch / "member.prism").write_text(text)
    program = stormpy.parse_prism_program(str(scratch / "member.prism"), simplify=False)
    asked = [f"{p.operator}{'max' if p.maximize else 'min'}=? [{p.path}]" for p in case.properties]
    queries = stormpy.parse_properties(";".join(asked), program)
    options = stormpy.BuilderOptions([query.get_raw_formula() for query in queries])
    options.set_exploration_checks(case.may_overflow)
    options.set_build_choice_labels(True)
    try:
        return stormpy.build_model[float](program, options=options), queries
    except RuntimeError as error:
        if "out-of-bounds" in str(error):
            raise MemberRefused(str(error)) from None
        raise


def write_drn(case, scratch, path):
    stormpy.io.export_to_drn(build(case, member(case), scratch)[0], str(path))
