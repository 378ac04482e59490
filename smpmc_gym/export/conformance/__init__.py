"""The audit: hold a model against the user's own environment, which export has not touched.

It shares no account of chance with export. The environment keeps real generators, and the audit
chooses only the random bits that they start from (`tape`). It searches for bits that lead down each
branch (`errands`), walks to where a branch is still unplayed (`tour`), and holds each step against
the model (`play`, `track`, `frequencies`). `checks` says what comes first when time is short.
"""
