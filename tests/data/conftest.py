from pathlib import Path

import numpy as np
import pytest
from pinchoff.data.readers import ReadOptions
from pinchoff.fitting.measurements import read


class Lab:
    """A folder to save files in, and to read them from with W = 10 um and L = 1 um."""

    def __init__(self, folder):
        self.folder = folder

    def save(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return path

    def read(self, path=None, *, w="10u", l="1u", temp=None, **options):
        return read(path or self.folder, w=w, l=l, temp=temp, reading=ReadOptions(**options))

    def text(self, text, name="lab.csv", **options):
        return self.read(self.save(name, text), **options)

    def points(self, result, *names):
        """The rows of these columns, sorted and rounded to six digits."""
        rows = result.to_dataframe()[list(names)].to_numpy()
        return sorted(tuple(float(f"{value:.6g}") for value in row) for row in np.asarray(rows))


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path / "lab")


@pytest.fixture(scope="session")
def cases():
    """Files in the forms that labs publish. Most hold the same sweep as plain.csv."""
    return Path(__file__).parent / "cases"
