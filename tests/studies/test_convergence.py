import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.running import loop
from tests.exact import PAPER, paper_beta

CHAIN, BETA = lt.Chain(10, PAPER), paper_beta(10)


@pytest.mark.slow
def test_larger_bonds_part_later_and_all_runs_share_their_random_states():
    runs = lt.convergence(
        lt.relax,
        CHAIN,
        BETA,
        np.arange(9),
        max_bonds=[32, 6, 12],
        samples=2,
        paired=False,
        seed=1,
        workers=1,
    )
    assert list(runs["max_bond"]) == [6, 12, 32, 32]
    assert list(runs["dt"]) == [1, 1, 1, 0.5]
    assert list(runs["reference"]) == [2, 2, 3, 3]
    assert runs["parts_at"][0] < runs["parts_at"][1].fillna(8)
    assert runs["gap"][0].sel(time=runs["parts_at"][0]) > 0.1 * runs.attrs["signal_energy"]
    assert runs["parts_at"][2:].isnull().all()
    assert runs["gap"][1, 0] < 1e-3


def test_the_gap_between_steps_has_the_order_of_the_splitting():
    method = lt.Ensemble(order=2)
    runs = lt.convergence(
        lt.relax,
        lt.Chain(6, PAPER),
        1,
        [0, 2],
        method=method,
        max_bonds=[64],
        dts=[0.01, 0.1, 0.05],
    )
    assert runs["gap"][0, 1] / runs["gap"][1, 1] == pytest.approx(99 / 24, rel=0.05)


def test_steps_that_the_times_make_equal_are_warned_of():
    with pytest.warns(lt.AccuracyWarning, match="only seem converged"):
        lt.convergence(
            lt.relax,
            lt.Chain(4, PAPER),
            1,
            [0, 0.1],
            method=lt.Ensemble(),
            max_bonds=[16],
            dts=[1, 0.5],
        )


def test_a_checkpoint_serves_every_run_and_keeps_the_seed_that_was_drawn(tmp_path, monkeypatch):
    def runs():
        options = {"max_bonds": [4, 8], "samples": 2, "workers": 1, "checkpoint": tmp_path / "work"}
        return lt.convergence(lt.relax, lt.Chain(6, PAPER), paper_beta(6), [0, 1], **options)

    first = runs()
    assert np.ptp(first["sample_log_z"].values[1:], axis=0).max() < 1e-4  # the same random states
    assert len(list((tmp_path / "work").glob("*/study.json"))) == first.sizes["run"] == 3
    monkeypatch.delattr(loop, "walk")
    assert runs().identical(first)


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        ("relax", {}, "study must be one of the functions .*relax"),
        (lt.relax, {"method": lt.Dense()}, "no bond to converge"),
        (lt.relax, {"max_bonds": []}, "max_bonds is empty"),
        (lt.relax, {"max_bonds": [0, 8]}, "max_bond must be at least 1"),
        (lt.relax, {"dts": [-1]}, "dt must be greater than 0"),
        (lt.relax, {"checkpoint": __file__}, "cannot be a checkpoint folder"),
    ],
)
def test_bad_input_is_refused(study, options, message):
    with pytest.raises(lt.InputError, match=message):
        lt.convergence(study, CHAIN, BETA, [0, 1], **options)
