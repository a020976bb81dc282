"""A number comes with a ± that can be believed, or it is NaN. Every such number has a flag."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.uncertainty.variables import uncertain_variables

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
CHAIN, NEEL, TIMES = lt.models.xxz(10, delta=0.5), lt.states.neel(10), [0, 0.2, 0.4, 6, 7]
LATE = np.array(TIMES) > 1


@cache
def outgrown(**settings):
    return lt.relax(CHAIN, NEEL, TIMES, method=lt.MPS(max_bond=4, **settings), workers=1)


def missing(values):
    """At each time."""
    return values.isnull().all([dim for dim in values.dims if dim != "time"]).values


def test_values_past_belief_are_kept_as_raw_and_the_others_are_right():
    with pytest.warns(lt.AccuracyWarning, match="NaN"):
        run = outgrown.__wrapped__()
    exact = lt.relax(CHAIN, NEEL, TIMES, method=lt.Dense(), workers=1)
    for name in ("energy", "current", "spin", "spin_current"):
        np.testing.assert_array_equal(missing(run[name]), LATE)
        np.testing.assert_array_equal(run[f"{name}_raw"], outgrown(companion=False)[name])
        np.testing.assert_allclose(run[name][~LATE], exact[name][~LATE], atol=1e-3)
    assert abs(run["spin_raw"] - exact["spin"])[LATE].max() > 0.1


def test_files_and_tables_withhold_the_same(tmp_path):
    for ending in ("nc", "csv"):
        lt.save(outgrown(), tmp_path / f"run.{ending}")
    xr.testing.assert_identical(lt.load(tmp_path / "run.nc"), outgrown())
    table = pd.read_csv(tmp_path / "run.csv", comment="#")
    assert (table["spin"].isna() == (table["time"] > 1)).all()
    assert table["spin_raw"].notna().all()


def test_an_analysis_withholds_the_same_times():
    smooth = lt.coarse_grain(outgrown(), width=3)
    np.testing.assert_array_equal(missing(smooth["spin"]), LATE)
    assert smooth["spin_raw"].notnull().all()


def test_a_mean_over_disorder_is_withheld_where_any_realisation_is():
    def point(bond):
        return lt.relax(CHAIN, NEEL, TIMES, method=lt.MPS(max_bond=bond))

    mean = lt.scan(point, bond=[4, 32], average="bond", workers=1)
    np.testing.assert_array_equal(missing(mean["spin"]), LATE)
    np.testing.assert_array_equal(missing(lt.coarse_grain(mean, width=3)["spin"]), LATE)


def test_a_state_that_has_outgrown_its_bond_gives_no_value_unless_asked_to():
    late, bare = (
        lt.prepare(CHAIN, NEEL, method=lt.MPS(max_bond=4, companion=measures)).evolve(6)
        for measures in (True, False)
    )
    for read in (late.energy, late.entanglement, late.to_dense, lambda: late.expect("Sz")):
        with pytest.raises(lt.NumericalError, match="outgrown its bond by time 6"):
            read()
    assert not late.trusted
    assert bare.entanglement().max() <= np.log(4)


SPINS, STEP = lt.models.xxz(4, delta=0.5), [0.5, 0.5, 1, 1]
ENDS = [lt.Bath(0, {"S+": 1, "S-": 0.5}), lt.Bath(-1, {"S+": 0.5, "S-": 1})]
RESULTS = {
    "relax": lambda: lt.relax(SPINS, STEP, [0, 1], baths=ENDS, observables={"x": "Sz Sz"}),
    "equation_of_state": lambda: lt.equation_of_state(SPINS, [1, 2]),
    "green_kubo": lambda: lt.green_kubo(SPINS, 1, [1, 2]),
    "counting": lambda: lt.counting(SPINS, STEP, [0, 1], "spin", z=[1]),
    "steady_state": lambda: lt.steady_state(SPINS, ENDS),
    "entropy_production": lambda: lt.entropy_production(SPINS, STEP, [0, 1]),
    "fluctuation_theorem": lambda: lt.fluctuation_theorem(SPINS, STEP, 0.7, 1, [0, 1]),
    "local_temperature": lambda: lt.local_temperature(lt.relax(SPINS, STEP, [1]), exact=True),
    "optical_conductivity": lambda: lt.optical_conductivity(lt.green_kubo(SPINS, 1, [4])),
    "structure_factor": lambda: lt.structure_factor(
        lt.correlations(SPINS, 1, np.arange(5) / 2, "Sz", "Sz")
    ),
}


@pytest.mark.quick_cases(0, 1, 9)
@pytest.mark.parametrize("study", RESULTS)
def test_every_quantity_has_a_flag(study):
    result = RESULTS[study]()
    names = uncertain_variables(result)
    assert names
    assert [name for name in names if f"{name}_trusted" not in result] == []
