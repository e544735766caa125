import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def data():
    """The folder of other people's files, which the repository does not hold."""
    folder = Path(os.environ.get("UQLIB_DATA") or ROOT.parent / "shared" / "data")
    if not (folder / "adliswil").is_dir():
        pytest.skip("the public data files are absent: set UQLIB_DATA to their folder")
    return folder
