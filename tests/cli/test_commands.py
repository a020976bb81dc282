import csv
import io
import re
import subprocess
import sys

import numpy as np
import PIL.Image
import pytest

import mpsltpq as lt
from mpsltpq.cli.main import main
from mpsltpq.running import plan
from tests.files.test_study_file import STUDY


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", None)
    (tmp_path / "study.toml").write_text(STUDY)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["mpsltpq", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, "".join(capsys.readouterr())

    return run


def test_run_show_and_plot(command, tmp_path):
    code, printed = command("run study.toml -o out.nc --workers 1")
    assert code == 0
    assert f"{float(lt.load('out.nc')['log_z']):.6g}" in printed
    assert "Trusted up to time 1." in printed
    code, shown = command("show out.nc")
    summary, budget = shown.split("\nError budget")
    assert (code, summary) == (0, printed.removesuffix("Saved out.nc\n"))
    assert "raise samples" in budget
    assert command("plot out.nc")[0] == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert command("run study.toml -o out.nc --workers 1")[0] == 0


@pytest.mark.quick_cases(0, 1, 2, 3, 6, 7, 9)
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run none.toml", "none.toml does not exist"),
        ("run study.toml -o missing/out.nc", "folder missing does not exist"),
        ("run study.toml -o /proc/out.nc", "cannot be written"),
        ("run study.toml -o study.toml --overwrite", "the study file itself"),
        ("run other.toml -o study.nc", "another study: its seed differs"),
        ("run study.nc", "not a text file"),
        ("run study.toml --workers 0", "workers must be at least 1"),
        ("show study.toml", "not a result file"),
        ("plot study.nc -o study.doc", "ending cannot be '.doc'"),
        ("validate --max-bond 0", "max_bond must be at least 1"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(command, tmp_path, monkeypatch, line, message):
    if "/proc" in line and sys.platform != "linux":
        pytest.skip("needs a folder that even root cannot write to")
    if "study.nc" in line:
        command("run study.toml --workers 1")
    (tmp_path / "other.toml").write_text(STUDY.replace("seed = 1", "seed = 2"))
    monkeypatch.delattr(plan, "sample_round")
    code, printed = command(line)
    assert code == 2
    assert printed.startswith("Error: ")
    assert message in printed
    assert printed.count("\n") == 1


@pytest.mark.slow
def test_quick_validation_passes(command):
    code, printed = command("validate --quick --workers 1")
    assert (code, printed.splitlines()[-1]) == (0, "4 of 4 chains passed.")


@pytest.mark.slow
def test_validation_exits_with_1_on_a_failure(command, monkeypatch):
    monkeypatch.setattr("mpsltpq.cli.validation._QUICK_SIZES", (12,))
    monkeypatch.setattr("mpsltpq.studies.cross_validate._MOST_EXTRA_DENSE_SAMPLES", 8)
    code, printed = command("validate --quick --max-bond 3 --workers 1")
    assert code == 1
    assert "FAILED" in printed


@pytest.mark.slow
def test_the_installed_command_shows_warnings_and_errors_without_a_traceback(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY + "dt = 9\n")
    (tmp_path / "out.nc").write_text("mine")
    line = [sys.executable, "-m", "mpsltpq", "run", "study.toml", "-o", "out.nc"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert [line.split(":")[0] for line in done.stderr.splitlines()] == ["Warning", "Error"]


def test_help_imports_no_numerical_library():
    code = "import sys, mpsltpq.cli.main; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.slow
def test_more_samples_and_later_times_extend_the_result(command, tmp_path, begun):
    study = tmp_path / "study.toml"
    text = 'paired = false\nbeta = 1\nchain = { model = "dm_ising", sites = 6 }\n'
    for samples, times, flag, new in (
        (2, [0, 1], "", [0, 1]),
        (2, [0, 1], "", []),
        (3, [0, 1], "", [2]),
        (3, [0, 1, 2], "--keep-states", [0, 1, 2]),
        (4, [0, 1, 2, 3], "", [3]),
    ):
        study.write_text(f"samples = {samples}\ntimes = {times}\n{text}")
        begun.clear()
        assert command(f"run study.toml --workers 1 {flag}")[0] == 0
        assert sorted(begun) == [f"relax-{n}" for n in new] + ["relax_coarse-0"] * (0 in new)
        assert (tmp_path / "study.nc.checkpoint").exists() == bool(flag)
    run = lt.load("study.nc")
    options = {"samples": 4, "seed": run.attrs["seed"], "paired": False, "workers": 1}
    assert run.identical(lt.relax(lt.models.dm_ising(6), 1, [0, 1, 2, 3], **options))
    study.write_text(f"samples = 3\ntimes = [0, 1, 2, 3]\n{text}")
    assert "holds more of this study: 4 samples" in command("run study.toml")[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["study.nc", "study.toml"]


@pytest.mark.slow
def test_shards_are_merged_into_the_serial_result(command):
    for line in ("", "--shard 1/2", "--shard 2/2"):
        assert command(f"run study.toml --workers 1 {line}")[0] == 0
    assert "shard 2/2" in command("merge study.1-of-2.nc -o all.nc")[1]
    assert command("merge study.1-of-2.nc study.2-of-2.nc -o all.nc")[0] == 0
    assert lt.load("all.nc").identical(lt.load("study.nc"))


def test_a_dry_run_gives_memory_and_time_and_writes_nothing(command, tmp_path, monkeypatch):
    monkeypatch.delattr(plan, "sample_round")
    (tmp_path / "study.toml").write_text(
        'beta = 1\ntimes = [1000]\nmethod = "dense"\nchain = { model = "dm_ising", sites = 20 }'
    )
    code, printed = command("run study.toml --dry-run --workers 1")
    assert code == 0
    assert "Memory: up to 96 MiB" in printed  # six vectors of 16 MiB
    assert re.search(r"Time: about [\d.]+ (minutes|hours)", printed)
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


def test_a_scheduler_without_dask_gives_the_command_that_installs_it(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, printed = command("run study.toml --scheduler tcp://127.0.0.1:1")
    assert (code, "pip install" in printed) == (2, True)


def test_the_table_is_tidy_and_exact_and_text_stays_text(command):
    options = {"observables": {"MARCH1": "Z", "bond": "Z Z"}, "samples": 2, "workers": 1}
    run = lt.relax(lt.models.dm_ising(4), [1, 2, 3, 4], [0, 1], **options)
    run["=1+1"], run["note"] = ("time", [np.nan, 1 - 2j]), ("time", ["@SUM(A1)", 'a, "b"'])
    lt.save(run, "run.nc")
    rows = list(csv.DictReader(io.StringIO(command("show run.nc --csv")[1])))
    assert [(row["time"], row["site"]) for row in rows[3:5]] == [("0.0", "3"), ("1.0", "0")]
    assert [float(row["energy_error"]) for row in rows] == list(run["energy_error"].values.flat)
    assert {"bond", "'MARCH1", "beta", "trusted"} < set(rows[0])
    assert not any("sample" in name for name in rows[0])
    assert [(row["'=1+1_real"], row["note"]) for row in rows[3:5]] == [
        ("", "'@SUM(A1)"),
        ("1.0", 'a, "b"'),
    ]


@pytest.mark.slow
def test_every_example_is_listed_and_is_a_sound_study(command, tmp_path):
    names = [line.split()[0] for line in command("example")[1].splitlines()]
    assert "ring64" in names
    for name in names:
        (tmp_path / "study.toml").write_text(command(f"example {name}")[1], encoding="utf-8")
        assert command("run study.toml --dry-run")[0] == 0
    assert "Did you mean 'ring64'" in command("example ring")[1]


@pytest.mark.slow
def test_a_relaxation_of_a_charge_is_saved_as_a_film_with_a_frame_for_each_time(command):
    step = {"spin": [1, 1, 0, 0]}
    lt.save(
        lt.relax(lt.models.xxz(4), 0, [0, 1, 2], beta_potentials=step, method=lt.Ensemble()),
        "run.nc",
    )
    assert command("plot run.nc --charge spin -o film.gif")[0] == 0
    with PIL.Image.open("film.gif") as film:
        assert film.n_frames == 3
    assert "Did you mean 'spin'" in command("plot run.nc --charge spn")[1]
