"""Each study and analysis runs from a study file, and is saved, shown and drawn."""

import io
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.cli.picture import write_picture
from mpsltpq.cli.running import run_study
from mpsltpq.cli.summary import summary
from mpsltpq.files.results import write_csv

pytestmark = pytest.mark.filterwarnings("ignore:There is no plateau")
CHAIN = lt.models.dm_ising(6, cyclic=True)
BETA, TIMES = [1.5, 1.7, 1.7, 1.5, 1.3, 1.3], [0, 1, 2, 3]
SAMPLED = {"method": lt.Dense(), "samples": 4, "seed": 1, "workers": 1}
HEAD = """chain = { model = "dm_ising", sites = 6, cyclic = true }
method = "dense"
samples = 4
seed = 1
"""
PROFILE = f"beta = {BETA}\n[times]\nstop = 3\nstep = 1"

STUDIES = {
    "cross_validate": (PROFILE, [BETA, TIMES], "passed"),
    "equation_of_state": (
        "[betas]\nstart = 1\nstop = 2\nstep = 0.5",
        [[1, 1.5, 2]],
        "heat_capacity",
    ),
    "green_kubo": ("beta = 1.5\ntimes = [0, 1, 2, 3]", [1.5, TIMES], "no plateau"),
    "correlations": (
        f'a = "S+"\nb = {{ "S- Z" = 1 }}\n{PROFILE}',
        [BETA, TIMES, "S+", {"S- Z": 1}],
        "imaginary",
    ),
    "entropy_production": (f"paired = false\n{PROFILE}", [BETA, TIMES], "matched_beta"),
    "fluctuation_theorem": (
        f"beta = {BETA}\ntime = 2\nz = [0, 1]\n[final_beta]\nvalues = 1.5",
        [BETA, 1.5, 2, [0, 1]],
        "backward_entropy_production",
    ),
}
ANALYSES = {
    "coarse_grain": ("width = 3\nduration = 2", {"width": 3, "duration": 2}, "lowest energy"),
    "local_temperature": ('eos = "eos.nc"', {}, "highest temperature"),
    "fourier_conductivity": ('eos = "eos.nc"\nstart = 1', {"start": 1}, "conductivity = "),
    "solve_hydrodynamics": (
        'eos = "eos.nc"\nconductivity = 0.05',
        {"conductivity": 0.05},
        "quantum",
    ),
}


def check(folder, text, expected, words, monkeypatch, least_axes=2):
    (folder / "study.toml").write_text(text)
    options = {"overwrite": False, "scheduler": None, "dry_run": False}
    run_study(folder / "study.toml", folder / "out.nc", {"workers": 1}, {}, **options)
    with xr.open_dataset(folder / "out.nc", engine="h5netcdf") as result:
        xr.testing.assert_identical(result, expected)
        assert words in summary(result)
        write_csv(result, table := io.StringIO())
        assert "_error" in table.getvalue().splitlines()[0]
    drawn = []
    monkeypatch.setattr(
        plt, "savefig", lambda path, **options: (drawn.extend(plt.gcf().axes), path.touch())
    )
    write_picture(folder / "out.nc", folder / "out.png")
    assert len(drawn) >= least_axes
    assert all(ax.has_data() and ax.get_ylabel() for ax in drawn)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("name", STUDIES)
def test_a_study(name, tmp_path, monkeypatch):
    monkeypatch.setattr("mpsltpq.studies.cross_validate._MOST_EXTRA_DENSE_SAMPLES", 16)
    text, arguments, words = STUDIES[name]
    expected = getattr(lt, name)(CHAIN, *arguments, **SAMPLED)
    check(tmp_path, f'study = "{name}"\n{HEAD}{text}', expected, words, monkeypatch)


@cache
def run_and_table():
    run = lt.relax(CHAIN, BETA, TIMES, **SAMPLED | {"paired": True, "samples": 16})
    return run, lt.equation_of_state(CHAIN, [1, 1.3, 1.6, 2], method=lt.Ensemble())


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore:The fitted conductivity has")  # six sites are too few for it
@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis(name, tmp_path, monkeypatch):
    run, eos = run_and_table()
    lt.save(run, tmp_path / "run.nc")
    lt.save(eos, tmp_path / "eos.nc")
    text, options, words = ANALYSES[name]
    expected = getattr(lt, name)(run, **options | ({"eos": eos} if "eos" in text else {}))
    check(tmp_path, f'study = "{name}"\nrun = "run.nc"\n{text}', expected, words, monkeypatch)


@pytest.mark.quick_cases(0)
@pytest.mark.filterwarnings("ignore:The correlation has", "ignore:The run has neither")
@pytest.mark.parametrize("name", ["structure_factor", "optical_conductivity"])
def test_a_spectrum(name, tmp_path, monkeypatch):
    if name == "structure_factor":
        run = lt.correlations(CHAIN, 1, [0, 0.5, 1, 1.5, 2, 2.5, 3], "Z", "Z", **SAMPLED)
    else:
        run = lt.green_kubo(CHAIN, 1.5, [6], **SAMPLED)
    lt.save(run, tmp_path / "run.nc")
    text = f'study = "{name}"\nrun = "run.nc"\nwindow = "hann"\n[frequencies]\nstop = 2\nstep = 1'
    expected = getattr(lt, name)(run, window="hann", frequencies=[0.0, 1.0, 2.0])
    check(tmp_path, text, expected, "gives a resolution of", monkeypatch, least_axes=1)


PROTOCOLS = {
    "state": (
        'state = "Neel"\ntimes = [0, 1]\n[quench]\nterms = { "X X" = 1, Z = 0.5 }',
        {"beta": lt.states.neel(4), "quench": lt.Chain(4, {"X X": 1, "Z": 0.5})},
        "quenched to",
    ),
    "shape": (
        "times = [0, 1]\n[state]\nfile = 'psi.npy'\n[drive]\nterms = { X = 1 }\n"
        'amplitude = { shape = "pulse", height = 1, centre = 0.5, width = 0.2 }',
        {
            "beta": np.arange(16.0),
            "drive": lt.Drive(
                {"X": 1}, {"shape": "pulse", "height": 1, "centre": 0.5, "width": 0.2}
            ),
        },
        "work",
    ),
    "baths": (
        "beta = 1\ntimes = [0, 1]\n[drive]\nterms = { X = 1 }\n"
        "amplitude = { times = [0, 1], values = [0, 1] }\n"
        '[[baths]]\nend = "Left"\nbeta = 2\n[[baths]]\nsites = "all"\njumps = { Sz = 0.1 }',
        {
            "beta": 1,
            "drive": lt.Drive({"X": 1}, ([0, 1], [0, 1])),
            "baths": [lt.HeatBath("left", 2), lt.Bath("all", {"Sz": 0.1})],
        },
        "bath 1, energy: inflow",
    ),
}
SHORT = 'chain = { model = "dm_ising", sites = 4 }\n'


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_protocol(name, tmp_path, monkeypatch):
    np.save(tmp_path / "psi.npy", np.arange(16.0))
    text, options, words = PROTOCOLS[name]
    expected = lt.relax(lt.models.dm_ising(4), times=[0, 1], **options)
    check(tmp_path, SHORT + text, expected, words, monkeypatch)
    if "drive" in options:
        totals, rates = lt.plot.exchange(expected)
        np.testing.assert_array_equal(totals.lines[1].get_ydata(), expected["work"].sum("site"))
        assert len(rates.lines) == 1 + len(options.get("baths", ()))
        plt.close("all")


@pytest.mark.slow
def test_a_steady_state(tmp_path, monkeypatch):
    baths = [lt.HeatBath("left", 0.5), lt.Bath(-1, {"S-": 0.3})]
    expected = lt.steady_state(lt.models.dm_ising(4), baths, steadiness=0.05)
    text = 'study = "steady_state"\nsteadiness = 0.05\n[[baths]]\nend = "left"\nbeta = 0.5\n'
    text += '[[baths]]\nsites = -1\njumps = { "S-" = 0.3 }'
    check(tmp_path, SHORT + text, expected, "bulk_beta", monkeypatch)
