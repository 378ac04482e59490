"""Read a PAYNT project as colored MDPs.

`language` parses the files, and `scope` compiles their expressions to `terms`. A PRISM program
(`program`) or a DRN file (`drn`) is then a `system`, which `exploration` follows from its
initial state, and `assembly` writes out as arrays.
"""

from __future__ import annotations

from pathlib import Path

from smpmc_gym._deadline import Deadline, current_deadline, limited_by
from smpmc_gym._garbage import rarely_collected
from smpmc_gym._text import read_text
from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.assembly import assemble
from smpmc_gym.formats.sketch.colors import forget_joins
from smpmc_gym.formats.sketch.data import MODEL, PROPERTY, VALUATIONS, Sketch
from smpmc_gym.formats.sketch.drn import ExplicitModel, is_drn
from smpmc_gym.formats.sketch.exploration import explore
from smpmc_gym.formats.sketch.language.parser import parse_program, parse_properties
from smpmc_gym.formats.sketch.program.composition import Composition
from smpmc_gym.formats.sketch.queries import query_of
from smpmc_gym.formats.sketch.system import System


def read_sketch(folder: Path, deadline: Deadline, widen_ranges: bool = False) -> Sketch:
    """Read the project in a folder. Raises `SketchError` or `OutOfTime`."""
    if not folder.is_dir():
        raise SketchError(f"{folder} is no folder. Name the one that holds {MODEL} and {PROPERTY}.")
    try:
        with limited_by(deadline), rarely_collected():
            return _read(folder, widen_ranges)
    except RecursionError:
        raise SketchError(
            f"{folder}: an expression is nested too deeply, or a formula uses itself."
        ) from None
    except OverflowError:
        raise SketchError(f"{folder}: a number is too large for a double.") from None
    finally:
        forget_joins()


def _read(folder: Path, widen_ranges: bool) -> Sketch:
    system = _system(folder, widen_ranges)
    properties, definitions = parse_properties(read_file(folder / PROPERTY), folder / PROPERTY)
    system.scope.define(definitions)
    queries = [query_of(found, system) for found in properties]
    system.prepare(
        [query.reward_name for query in queries], any(query.counts_steps for query in queries)
    )
    space = explore(system, queries)
    return current_deadline().watch(lambda: assemble(space, system, queries))


def _system(folder: Path, widen_ranges: bool) -> System:
    path, text = folder / MODEL, read_file(folder / MODEL)
    if is_drn(text):
        model = ExplicitModel(text, path)
        if (valuations := folder / VALUATIONS).exists():
            model.add_valuations(read_file(valuations), valuations)
        return model
    program = parse_program(text, path)
    if program.kind == "dtmc" and not program.holes:
        raise SketchError(f"{path}: a dtmc with no holes leaves nothing to choose. Add a hole.")
    return Composition(program, widen_ranges)


def read_file(path: Path) -> str:
    """Return the text of one of a project's files. Raises `SketchError`."""
    try:
        return read_text(path)
    except OSError as error:
        raise SketchError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise SketchError(str(error)) from None
