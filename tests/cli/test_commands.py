import subprocess
import sys

import pytest

import mpsltpq as lt
from mpsltpq.cli.main import main
from mpsltpq.sampling.workers import Sampling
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
    assert command("show out.nc") == (0, printed.removesuffix("Saved out.nc\n"))
    assert command("plot out.nc")[0] == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert command("run study.toml -o out.nc --workers 1")[0] == 0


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
    command("run study.toml --workers 1")
    (tmp_path / "other.toml").write_text(STUDY.replace("seed = 1", "seed = 2"))
    monkeypatch.delattr(Sampling, "run")
    code, printed = command(line)
    assert code == 2
    assert printed.startswith("Error: ")
    assert message in printed
    assert printed.count("\n") == 1


def test_quick_validation_passes(command):
    code, printed = command("validate --quick --workers 1")
    assert (code, printed.splitlines()[-1]) == (0, "4 of 4 chains passed.")


def test_validation_exits_with_1_on_a_failure(command):
    code, printed = command("validate --quick --max-bond 3 --workers 1")
    assert code == 1
    assert "FAILED" in printed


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
