import pytest

import smpmc_gym as sg


@pytest.fixture
def project(tmp_path):
    """Write the files of a project, and return its folder."""

    def write(model, formula, costs=None, *, valuations=None, encode=str.encode):
        folder = tmp_path / "mon modèle 1"
        folder.mkdir(exist_ok=True)
        names = "sketch.templ", "sketch.props", "sketch.costs", "state-valuations.json"
        for name, text in zip(names, (model, formula, costs, valuations), strict=True):
            if text is not None:
                (folder / name).write_bytes(encode(text))
        return folder

    return write


@pytest.fixture
def solve(project):
    def run(*texts, valuations=None, encode=str.encode, **arguments):
        return sg.solve_sketch(project(*texts, valuations=valuations, encode=encode), **arguments)

    return run
