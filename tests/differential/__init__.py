"""Random cases, from environment to certificate, against brute force in exact fractions.

`cases` and `brute_force` import nothing from the package. `python -m tests.differential --help`
"""
