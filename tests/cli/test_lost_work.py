"""No command or call replaces work that is not its own."""

import json

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.running import tasks
from mpsltpq.running.store import Store
from tests.release.surface import command

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
STUDIES = {
    "transport": 'study = "transport"\naccuracy = 0.5\ntime_limit = 0.01\n',
    "search": "times = [0, 1]\naccuracy = 0.5\n",
    "plain": "times = [0, 1]\n",
}


def run(folder, kind, field, *options):
    (folder / "study.toml").write_text(
        f'{STUDIES[kind]}beta = 0.1\nmethod = {{ name = "ensemble", max_bond = 16 }}\n'
        f'chain = {{ sites = 4, terms = {{ "Z Z" = 1, X = {field} }} }}'
    )
    return command("run", folder / "study.toml", "--workers", 1, *options)


@pytest.mark.quick_cases(1, 2)
@pytest.mark.parametrize("kind", STUDIES)
def test_a_stopped_study_keeps_its_work_from_another_unless_that_overwrites(
    kind, tmp_path, monkeypatch
):
    begin = tasks._begun

    def stopping(task, draw):
        if list(tmp_path.rglob("*.npz")):
            raise KeyboardInterrupt
        return begin(task, draw)

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "_begun", stopping)
        assert run(tmp_path, kind, 1)[0] == 130
    saved = {path: path.read_bytes() for path in tmp_path.rglob("*.npz")}

    code, printed = run(tmp_path, kind, 2)
    assert code == 2 and "chain.terms.X differs" in printed
    assert saved and saved == {path: path.read_bytes() for path in saved}
    assert run(tmp_path, kind, 2, "--overwrite")[0] == 0
    assert json.loads(lt.load(tmp_path / "study.nc").attrs["settings"])["chain"]["terms"]["X"] == 2


@pytest.mark.parametrize("kind", STUDIES)
def test_a_second_run_on_one_output_is_refused(kind, tmp_path, begun):
    with Store(lt.Checkpoint(tmp_path / "study.nc.checkpoint")):
        code, printed = run(tmp_path, kind, 1)
    assert code == 2 and "Another run is using" in printed and begun == []


@pytest.fixture(scope="module")
def result():
    return lt.relax(lt.models.xxz(3), [1, 1, 2], range(4), method=lt.Ensemble(), workers=1)


@pytest.mark.parametrize("dim", ["time", "site"])
def test_one_selection_of_a_result_does_not_replace_another(dim, result, tmp_path):
    lt.save(result.isel({dim: [0]}), tmp_path / "run.nc")
    with pytest.raises(lt.InputError, match="overwrite"):
        lt.save(result.isel({dim: [1, 2]}), tmp_path / "run.nc")
    lt.save(result.isel({dim: [0, 1]}), tmp_path / "run.nc")
    np.testing.assert_array_equal(lt.load(tmp_path / "run.nc")[dim], [0, 1])


def test_a_picture_replaces_only_one_that_the_command_drew(result, tmp_path):
    lt.save(result, tmp_path / "run.nc")
    (tmp_path / "run.png").write_bytes(b"a photograph")
    assert command("plot", tmp_path / "run.nc")[0] == 2
    assert (tmp_path / "run.png").read_bytes() == b"a photograph"
    (tmp_path / "run.png").unlink()
    assert [command("plot", tmp_path / "run.nc")[0] for _ in range(2)] == [0, 0]
