import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.files.study_file import read_study
from tests.inside import strategy

CHAIN, EXACT = lt.models.dm_ising(4), {"method": lt.Ensemble(companion=False)}
HEAD = 'times = [0]\nchain = { model = "dm_ising", sites = 4 }\n'


def test_every_keyword_gives_the_run_of_its_inverse():
    by_beta = lt.relax(CHAIN, [0, 2, 1, -4], [1], **EXACT)
    labelled = xr.DataArray([-0.25, 1, 0.5, np.inf], {"site": [3, 2, 1, 0]})
    for temperature in ([np.inf, 0.5, 1, -0.25], labelled):
        xr.testing.assert_identical(
            lt.relax(CHAIN, times=[1], temperature=temperature, **EXACT), by_beta
        )
    assert lt.equation_of_state(CHAIN, temperatures=[2, 0.5], **EXACT)["beta"].values.tolist() == [
        0.5,
        2,
    ]
    assert lt.prepare(CHAIN, temperature=2, **EXACT).log_z == lt.prepare(CHAIN, 0.5, **EXACT).log_z
    assert lt.HeatBath("left", temperature=4).beta == 0.25
    options = {"temperature": 2, "final_temperature": 4, "time": 1, "z": [0]}
    settings = strategy(lt.fluctuation_theorem, CHAIN, **options).spec.settings
    assert (settings["beta"][0], settings["final_beta"][0]) == (0.5, 0.25)


@pytest.mark.parametrize(
    "arguments, temperature, message",
    [
        (([0, 1],), 2, "Both beta and temperature"),
        ((), [1, 0, 1, 1], "temperature is 0"),
        ((), [np.inf, 0, 1, 1], "temperature is 0"),
        ((), "hot", "temperature must be a real number"),
        ((), np.nan, "temperature is nan"),
    ],
)
def test_what_is_no_temperature_is_refused(arguments, temperature, message):
    with pytest.raises(lt.InputError, match=message):
        lt.relax(CHAIN, *arguments, temperature=temperature, times=[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text, table",
    [
        ("temperature = [1, 2, 3, 4]", ""),
        ('[temperature]\nprofile = "ramp"\nleft = 1\nright = 4', ""),
        ('[Temperature]\nfile = "t.csv"', "1\n2\n3\n4\n"),
        ('[temperature]\nfile = "t.csv"', "site,T\n-,J\n3,4\n0,1\n1,2\n2,3\n"),
        ('[temperature]\nfile = "t.csv"', f"beta\n1\n0.5\n{1 / 3}\n0.25\n"),
    ],
)
def test_a_study_file_takes_temperatures(text, table, tmp_path):
    (tmp_path / "t.csv").write_text(table)
    (tmp_path / "study.toml").write_text(HEAD + text)
    np.testing.assert_allclose(
        read_study(tmp_path / "study.toml").spec.settings["beta"], 1 / np.arange(1, 5)
    )
