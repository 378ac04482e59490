"""The command `smpmc-gym`. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import atexit
import enum
import gc
import io
import json
import math
import os
import signal
import sys
import threading
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from smpmc_gym._deadline import Deadline
from smpmc_gym.cli.commands import Result
from smpmc_gym.cli.parser import make_parser
from smpmc_gym.errors import CertificationError, Infeasible, SmpmcError, Undecided


class Exit(enum.IntEnum):
    """The exit codes."""

    DONE = 0
    FAULT = 1
    BAD_INPUT = 2  # As in argparse.
    INFEASIBLE = 3
    UNDECIDED = 4
    UNMET = 5
    INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code."""
    if argv is not None:
        return _exit_code(make_parser().parse_args(argv))
    # The process is ours. Its imports make many objects, and no garbage.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    code = _exit_code(make_parser().parse_args())
    if code in (Exit.UNDECIDED, Exit.INTERRUPTED) and threading.active_count() > 1:
        os._exit(code)  # Compiled code that was left running may crash while Python shuts down.
    return code


def _exit_code(args: Namespace) -> Exit:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            result = _run(args)
    except KeyboardInterrupt:
        _say("stopped", "Ctrl-C came before there was a result.")
        return Exit.INTERRUPTED
    except Exception as error:
        if args.traceback:
            traceback.print_exc()
        return _report(error, args)
    return Exit.DONE if result.is_met else Exit.UNMET


def _run(args: Namespace) -> Result:
    with redirect_stdout(sys.stderr):  # What an environment prints is no result.
        result = args.run(args)
    with Deadline().ended_by_ctrl_c():  # Neither a late signal nor a full disk may cost the answer.
        try:
            for write in result.files:
                write()
        finally:
            _show(result, args.json)
    return result


def _report(error: Exception, args: Namespace) -> Exit:
    if isinstance(error, Infeasible | Undecided):
        proved = isinstance(error, Infeasible)
        _say("infeasible" if proved else "undecided", error)
        if args.json:
            data = {"verdict": "unsat" if proved else "unknown", "value": None, "nodes": None}
            _show(Result("", data | {"message": str(error)}), as_json=True)
        return Exit.INFEASIBLE if proved else Exit.UNDECIDED
    expected = SmpmcError | ValueError | TypeError | OSError | ImportError
    if isinstance(error, expected) and not isinstance(error, CertificationError):
        _say("error", _words(error))
        return Exit.BAD_INPUT
    _say("error", f"{type(error).__name__}: {error}\nTo see where, add --traceback.")
    return Exit.FAULT


def _words(error: Exception) -> str:
    """Leave out the number of an `OSError` whose message says it all."""
    if isinstance(error, OSError) and error.strerror and error.filename is None:
        return error.strerror
    return str(error)


def _say(kind: str, message: object) -> None:
    print(f"smpmc-gym: {kind}: {message}", file=sys.stderr, flush=True)


def _show(result: Result, as_json: bool) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(json.dumps(_strict(result.data)) if as_json else result.text, flush=True)
    except BrokenPipeError:  # The reader has all it wants. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _strict(data: Any) -> Any:
    """JSON has no infinity, so it is written as "inf" or "-inf"."""
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_strict(item) for item in data]
    return str(data) if isinstance(data, float) and not math.isfinite(data) else data
