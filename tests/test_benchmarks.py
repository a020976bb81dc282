"""Each kind of benchmark still runs, at a size that says nothing of speed."""

import numpy as np
import pytest

pytest.importorskip("tenpy")
import mpsltpq as lt
from benchmarks import (
    __main__,
    charges,
    ensemble,
    long_range,
    release,
    step,
    stiff,
    thermodynamics,
    transport,
)
from benchmarks.timing import paper

pytestmark = pytest.mark.filterwarnings("ignore")


def rows_of(capsys, start):
    return [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith(start)]


def test_every_part_says_what_it_measures():
    assert all(part.__doc__ for part in __main__.PARTS.values())


@pytest.mark.slow
def test_a_dense_step_discards_as_much_as_that_of_tenpy(capsys):
    step.step([(8, 1)])
    assert [0.9 < float(row[-1]) < 1.3 for row in rows_of(capsys, "mpsltpq")] == [True] * 2


@pytest.mark.slow
def test_qutip_is_given_the_same_atoms(capsys):
    stiff.atoms_with_decay(sites=3)
    [row] = rows_of(capsys, "QuTiP")
    assert float(row[-1]) < 1e-5


@pytest.mark.slow
def test_a_step_in_blocks_discards_as_much_as_that_of_tenpy(capsys):
    charges.charged_step(bonds=[8], sites=10, repeats=1)
    assert [0.8 < float(row[-1]) < 1.3 for row in rows_of(capsys, "mpsltpq")] == [True] * 4


def test_the_purification_of_tenpy_gives_our_values():
    study = (*paper(6), np.array([0, 1]))
    np.testing.assert_allclose(ensemble.purified(*study, 64), ensemble.ours(*study, 64), atol=2e-4)


@pytest.mark.slow
def test_tenpy_gives_our_correlation_of_the_ions():
    theirs = long_range.ENGINES["TDVP"](4, 16, 0.75)
    np.testing.assert_allclose(theirs, long_range.ours(4, 64, 0.25), atol=2e-3)


@pytest.mark.slow
def test_whole_jobs_run(capsys):
    charges.charged_job(bond=16, sites=8, stop=1)
    assert len(rows_of(capsys, "at equal uncertainty")) == 8
    job = "lt.relax(*step(lt.models.xxz, 4), [LAST], method=lt.Dense(), workers=1)"
    found = release.measured_in(release.ROOT, job, 1)
    assert len(found) == 4 and all(0 < each < np.inf for each in found.values())


@pytest.mark.slow
def test_a_call_of_transport_is_timed(capsys):
    transport.transport({"classical": (lt.Chain(4, {"Z Z": 1}), 1, 0.01, 1)})
    assert rows_of(capsys, "  conductivity") == [["conductivity", "=", "0", "+-", "0"]]


@pytest.mark.slow
def test_tenpy_gives_our_thermodynamics():
    temperatures = np.geomspace(2, 1, 5)
    theirs = thermodynamics.purified(temperatures, 24)
    np.testing.assert_allclose(theirs, thermodynamics.ours(temperatures), rtol=1e-3)
