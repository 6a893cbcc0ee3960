import numpy as np
import pytest

PIPELINE = """\
store = "store"

[inputs]
paths = ["structures"]

[parameters]
modes = 3
solver = "reference"
spacing = 2.5

[[cv]]
model = "hist"
folds = 2
"""


class Project:
    """A folder with a pipeline file and tiny structures."""

    def __init__(self, folder):
        self.file, self.store = folder / "pipeline.toml", folder / "store"
        self.structures = folder / "structures"
        self.structures.mkdir(parents=True)
        self.file.write_text(PIPELINE)
        for seed, name in enumerate("abc"):
            self.add(name, seed)

    def add(self, name, seed):
        rng = np.random.default_rng(seed)
        rows = enumerate(zip(rng.uniform(0, 2, 3), rng.uniform(10, 60, 3), strict=True), 1)
        atom = "ATOM  {0:5}  CA  ALA A{0:4}    {1:8.3f}{2:8.3f}   0.300  1.00{3:6.2f}           C\n"
        text = "".join(atom.format(n, 3.5 * n, y, b) for n, (y, b) in rows)
        (self.structures / f"{name}.pdb").write_text(text)

    def edit(self, old, new):
        text = self.file.read_text()
        assert old in text
        self.file.write_text(text.replace(old, new))


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path / "whl")
