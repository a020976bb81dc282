import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods.settings import METHODS
from mpsltpq.records.migrations import LATER_SETTINGS, spec_of_record
from tests.release import programs

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
RELEASED = Path(programs.__file__).parent / "format_1"


@dataclass(frozen=True, kw_only=True, repr=False)
class LaterDense(lt.Dense):
    polish: str = "none"


@pytest.fixture
def later_release(monkeypatch):
    """One in which Dense has gained a setting."""
    monkeypatch.setitem(METHODS, "dense", LaterDense)
    monkeypatch.setitem(LATER_SETTINGS, "dense", {"polish": "none"})

    def long_run(method, **options):
        monkeypatch.setitem(programs.METHODS, "later", method)
        return programs.long_run("later", **options)

    return long_run


def test_an_old_checkpoint_has_the_value_that_its_code_meant(later_release, tmp_path, begun):
    work = shutil.copytree(RELEASED / "checkpoint_dense", tmp_path / "work")
    with pytest.raises(lt.InputError, match=r"its method\.polish differs"):
        later_release(LaterDense(polish="fine"), checkpoint=work)
    resumed = later_release(LaterDense(), checkpoint=work)
    assert begun == []
    np.testing.assert_allclose(resumed["spin"], lt.load(RELEASED / "long_run_dense.nc")["spin"])


def test_an_old_result_is_merged_and_extended_as_the_same_study(later_release, tmp_path):
    old = shutil.copy(RELEASED / "long_run_dense.nc", tmp_path)
    assert lt.merge([old, later_release(LaterDense(), seed=2)]).attrs["samples"] == 4
    lt.save(later_release(LaterDense(), samples=3), old)
    assert lt.load(old).attrs["samples"] == 3


def test_steps_that_were_merged_under_a_drive_are_its_idle_steps():
    settings = {"study": "relax", "method": {"name": "mps"}, "drive": {"terms": {"X": 1}}}
    choices = spec_of_record({"settings": settings, "choices": {"merged_steps": 8}}).choices
    assert (choices["idle_steps"], choices["merged_steps"]) == (8, 1)
