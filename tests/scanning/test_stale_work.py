"""A scan's saved work is used only while it is right, and is saved as it is."""

import csv
import errno
import functools
import threading
import warnings
from concurrent.futures import Executor, Future

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mpsltpq as lt
from tests.release.surface import command


@pytest.mark.parametrize("values", [[0, 1 / 3], [2.0, 2j]])
@pytest.mark.filterwarnings("ignore:A checkpoint keeps")
def test_a_resumed_scan_is_saved_in_a_type_that_holds_all_of_it(values, tmp_path):
    options = {"checkpoint": tmp_path / "work", "workers": 1}
    point = functools.partial(lambda i, own: {"E/N": own[i]}, own=values)
    lt.scan(point, i=[0], **options)
    lt.save(lt.scan(point, i=[0, 1], **options), tmp_path / "scan.nc")
    assert lt.load(tmp_path / "scan.nc")["E/N"].values.tolist() == values


def test_a_changed_function_gets_its_own_answer_and_runs_only_studies_that_changed(tmp_path, begun):
    def point(beta):
        field, factor = np.loadtxt(tmp_path / "numbers")
        chain, method = lt.Chain(2, {"Z": field}), lt.Ensemble(companion=False)
        return factor * lt.equation_of_state(chain, [beta], method=method)["energy"].item()

    for field, factor, runs in [(1, 1, 1), (1, 5, 1), (2, 5, 2), (1, 3, 2)]:
        np.savetxt(tmp_path / "numbers", [field, factor])
        scan = lt.scan(point, beta=[1], checkpoint=tmp_path / "work", workers=1)
        assert scan["value"] == pytest.approx(-factor * field * np.tanh(field))
        assert len(begun) == runs


def test_an_edited_table_of_a_scan_is_read_again(tmp_path):
    (study := tmp_path / "s.toml").write_text(
        'times = [0]\nmethod = "ensemble"\nchain = { sites = 2, terms = { Z = 1 } }\n'
        '[scan]\nbeta.file = ["a.csv"]'
    )
    for beta in (1, 0.1):
        (tmp_path / "a.csv").write_text(f"beta\n{beta}\n{beta}\n")
        assert command("run", study, "--workers", 1, "--overwrite")[0] == 0
        np.testing.assert_allclose(lt.load(tmp_path / "s.nc")["energy"], -np.tanh(beta))


def test_labels_stay_the_text_that_they_are(tmp_path):
    labels = ["from $5 to $6", "cold\r"]
    scan = lt.scan(lambda x, case: 1.0 * x, x=[1, 2], case=labels, workers=1)
    lt.save(scan, tmp_path / "scan.csv")
    with (tmp_path / "scan.csv").open(newline="", encoding="utf-8") as file:
        assert {row["case"] for row in csv.DictReader(file)} == set(labels)
    [ax] = lt.plot.scan(scan)
    [text, _] = ax.get_legend().get_texts()
    assert text._preprocess_math(text.get_text()) == (f"case = {labels[0]}", False)
    plt.close("all")


def test_times_that_differ_by_rounding_are_one_grid():
    def point(last):
        return lt.relax(lt.Chain(2, {"Z": 1}), 1, [0, last], method=lt.Ensemble(), workers=1)

    assert lt.scan(point, last=[0.3, 0.1 * 3], workers=1).sizes["time"] == 2


def test_points_that_overlap_in_threads_keep_their_warnings():
    both_in, first_out = threading.Barrier(2, timeout=30), threading.Event()

    def point(name):
        both_in.wait()
        if name == "second":
            first_out.wait(30)
        warnings.warn(name, lt.AccuracyWarning, stacklevel=1)
        return 0

    def scan(name):
        lt.scan(point, name=[name], workers=1)
        first_out.set()

    with pytest.warns(lt.AccuracyWarning) as caught:
        threads = [threading.Thread(target=scan, args=[name]) for name in ("first", "second")]
        for step in (threading.Thread.start, threading.Thread.join):
            list(map(step, threads))
    expected = [f"In the scan, at name={name}: {name}." for name in ("first", "second")]
    assert sorted(str(each.message) for each in caught) == expected


def test_a_worker_that_a_cluster_has_lost_gives_a_clear_error():
    class Losing(Executor):
        def submit(self, *arguments, **keywords):
            (future := Future()).set_exception(type("KilledWorker", (Exception,), {})())
            return future

    with pytest.raises(lt.NumericalError, match="worker"):
        lt.scan(lambda x: x, x=[1], executor=Losing())


@pytest.mark.parametrize("number", [524, errno.ENOLCK])
def test_a_file_system_without_locks_still_keeps_a_checkpoint(number, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(number, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        study = functools.partial(lt.relax, lt.Chain(2, {"Z": 1}), times=[0], method=lt.Dense())
        lt.scan(study, beta=[1], checkpoint=tmp_path / "work", workers=1)
    assert len(list((tmp_path / "work").glob("*.nc"))) == 1
