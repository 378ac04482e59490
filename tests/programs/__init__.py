"""Generated environment programs, whose claims are judged by enumerating the untouched program.

Run `python -m tests.programs --help`.
"""
