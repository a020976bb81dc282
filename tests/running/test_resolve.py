"""Choices are made before any work, and recorded."""

import json

import numpy as np

import mpsltpq as lt
from tests.inside import strategy

JOB = lt.models.dm_ising(8), np.repeat([0.5, 1.5], 4), [0, 1]
OPTIONS = {"method": lt.Ensemble(max_bond=16), "workers": 1}


def test_the_result_and_the_checkpoint_record_what_was_chosen_beforehand(tmp_path, begun):
    chosen = strategy(lt.relax, *JOB, **OPTIONS).spec.choices
    assert begun == []
    run = lt.relax(*JOB, checkpoint=tmp_path, **OPTIONS)
    assert json.loads(run.attrs["choices"]) == chosen
    assert json.loads((tmp_path / "study.json").read_text())["choices"] == chosen
    assert (chosen["kernel"], chosen["stepper"], chosen["layout"]) == ("compiled", "tebd", "open")
    assert sorted(begun) == sorted(f"{name}-0" for name in chosen["tasks"])


def test_without_the_compiler_the_reference_update_gives_the_same_answer(monkeypatch):
    compiled = lt.relax(*JOB, **OPTIONS)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    plain = lt.relax(*JOB, **OPTIONS)
    assert json.loads(plain.attrs["choices"])["kernel"] == "reference"
    assert abs(plain["energy"] - compiled["energy"]).max() < compiled["energy_uncertainty"].max()
