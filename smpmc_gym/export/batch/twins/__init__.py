"""Twins: the user's functions compiled again, so that one run can serve all rows of a batch.

A *row* is one of the states for which a batch runs `step`, and a *column* holds a value for each
row. `syntax.py` rewrites a function into calls of the helpers that `helpers.py` lists, and
`install.py` compiles the result and puts it in the function's place.
"""
