import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import mpsltpq as lt

STUDY = """
study = "left_half"
samples = 4
seed = 1
workers = 1
method = "dense"
chain = { model = "dm_ising", sites = 4 }
start = { profile = "ramp", left = 1, right = 4 }
moments = { stop = 2, step = 1 }
"""
PROGRAM = """
import mpsltpq as lt
from mpsltpq.cli.main import app

options = {"method": lt.Dense(), "samples": 4, "seed": 1, "workers": 1}
lt.save(lt.left_half(lt.models.dm_ising(4), [1, 2, 3, 4], [0, 1, 2], **options), "python.nc")
for line in (
    "run toy.toml --shard 1/2",
    "run toy.toml --shard 2/2",
    "merge toy.1-of-2.nc toy.2-of-2.nc -o merged.nc",
    "plot merged.nc",
    "show merged.nc",
):
    app(line.split(), standalone_mode=False)
"""


def test_one_file_and_one_line_make_a_study_that_works_everywhere(tmp_path):
    package = shutil.copytree(Path(lt.__file__).parent, tmp_path / "mpsltpq")
    shutil.copy(Path(__file__).with_name("toy_study.py"), package / "studies")
    with (package / "__init__.pyi").open("a") as names:
        names.write("from .studies.toy_study import left_half as left_half\n")
    (tmp_path / "toy.toml").write_text(STUDY)
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True)

    merged = lt.load(tmp_path / "merged.nc")
    xr.testing.assert_identical(merged, lt.load(tmp_path / "python.nc"))
    options = {"method": lt.Dense(), "samples": 4, "seed": 1, "workers": 1}
    run = lt.relax(lt.models.dm_ising(4), [1, 2, 3, 4], [0, 1, 2], **options)
    np.testing.assert_allclose(merged["left_energy"], run["energy"][:, :2].sum("site"))
    assert f"{merged['left_energy'].values[-1]:.5g}" in printed.split("merged.png")[1]
    assert (tmp_path / "merged.png").read_bytes().startswith(b"\x89PNG")
