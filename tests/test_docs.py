import json
import re
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.files.study_file import plan_study, read_study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The other pages run whole studies, at the sizes that a reader would.
QUICK_PAGES = ("models", "files")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def with_its_pace(page):
    marks = [pytest.mark.slow] * (page.stem not in QUICK_PAGES)
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.filterwarnings("error:The signal of")
@pytest.mark.parametrize("page", [with_its_pace(p) for p in PAGES if blocks(p, "python")])
def test_the_code_on_a_page_runs_without_a_warning_of_accuracy(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    plt.close("all")
    assert "lt" in names


def test_the_study_file_in_the_manual_is_valid():
    study = tomllib.loads(blocks(ROOT / "docs" / "files.md", "toml")[0])
    assert plan_study(study, ROOT).attrs["layout"] == "loop"


def test_the_scan_in_the_manual_is_valid(tmp_path):
    (tmp_path / "scan.toml").write_text(blocks(ROOT / "docs" / "long-runs.md", "toml")[0])
    assert len(read_study(tmp_path / "scan.toml").points) == 9


def test_the_study_file_of_the_ions_reads_its_matrix(tmp_path):
    np.savetxt(tmp_path / "couplings.csv", 1 - np.eye(51), delimiter=",")
    study = tomllib.loads(blocks(ROOT / "docs" / "models.md", "toml")[0])
    terms = plan_study(study | {"beta": 0, "times": [0]}, tmp_path).spec.settings["chain"]["terms"]
    assert np.sum(terms["Sx Sx"]["pairs"]) == 51 * 25


def test_the_study_file_of_the_protocols_is_valid():
    study = tomllib.loads(blocks(ROOT / "docs" / "files.md", "toml")[1])
    assert {"quench", "drive", "baths"} <= set(plan_study(study, ROOT).spec.settings)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^::: mpsltpq\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.MULTILINE
    )
    assert set(listed) == set(lt.__all__) - {"__version__"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_keeps_its_pictures_and_no_error(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2
    assert not any(output["output_type"] == "error" for output in outputs)
