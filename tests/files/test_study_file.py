import json

import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mpsltpq as lt
from mpsltpq.files.study_file import read_study
from mpsltpq.running.loop import execute

TERMS = 'terms = { "Z Z" = 0.2, "Z X" = 0.2, "X Z" = -0.2, X = 0.2, Z = -0.2 }'
SINE = 'profile = "sine"\nmean = 1.5\namplitude = 0.2'
STUDY = f"""study = "relax"
samples = 2
seed = 1

[chain]
sites = 4
cyclic = true
{TERMS}

[beta]
{SINE}

[times]
stop = 1
step = 0.5

[method]
name = "mps"
max_bond = 64
"""


def plan(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return read_study(tmp_path / "study.toml", workers=1)


def test_a_study_file_gives_what_the_python_call_gives(tmp_path):
    chain, beta = lt.models.dm_ising(4, cyclic=True), lt.profiles.sine(4, mean=1.5, amplitude=0.2)
    expected = lt.relax(chain, beta, [0, 0.5, 1], samples=2, seed=1, workers=1)
    xr.testing.assert_identical(execute(plan(tmp_path, STUDY)), expected)


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("\n", "\r\n", "utf-8-sig"),
        ("\n", "\r", "utf-16"),
        ("[beta]", "[Beta]  # température", "cp1252"),
        ('name = "mps"', 'Name = "MPS"', "utf-8"),
        ('"relax"', "\u201crelax\u201d", "utf-8"),
        ("max_bond = 64", "max_bond\u00a0= 64.0", "utf-8"),
        (TERMS, 'model = "dm_ising"', "utf-8"),
        (SINE, "values = [1.5, 1.7, 1.5, 1.3]", "utf-8"),
        (SINE, "file = 'tables\\beta.csv'", "utf-8"),
        ("stop = 1\nstep = 0.5", "values = [0, 0.5, 1]", "utf-8"),
    ],
)
def test_other_spellings_give_the_same_study(tmp_path, old, new, encoding):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "beta.csv").write_text("1.5\n1.7\n1.5\n1.3\n")
    assert old in STUDY
    assert plan(tmp_path, STUDY.replace(old, new), encoding).attrs == plan(tmp_path, STUDY).attrs


def test_a_grid_of_times_has_round_values_and_ends_at_stop(tmp_path):
    attrs = plan(tmp_path, STUDY.replace("stop = 1\nstep = 0.5", "stop = 0.45\nstep = 0.1")).attrs
    assert json.loads(attrs["settings"])["times"] == [0, 0.1, 0.2, 0.3, 0.4, 0.45]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_bond", "max_bnod", "no key 'max_bnod'. Did you mean 'max_bond'"),
        ("samples", "sampels", "Did you mean 'samples'"),
        ("cyclic", "ciclic", "Did you mean 'cyclic'"),
        ("amplitude", "amplitud", "Did you mean 'amplitude'"),
        ("profile =", "profil =", "Did you mean 'profile'"),
        ("step =", "stpe =", "Did you mean 'step'"),
        ("[times]", "[time]", "Did you mean 'times'"),
        ("max_bond = 64", "seed = 2", "belongs at the top"),
        ('"mps"', '"dense"', "'dense' has no key 'max_bond'"),
        ('"mps"', '"tebd"', "Choose from mps, dense, ensemble"),
        ('"relax"', '"relaxation"', "Did you mean 'relax'"),
        ("sites = 4", "", "needs the key 'sites'"),
        ("sites = 4", 'sites = 4\nmodel = "dm_ising"', "both model and terms"),
        ("sites = 4", "sites = 4\nSites = 5", "twice"),
        ("true", "True", "not valid TOML.*line 7.*cyclic = True"),
        ("mean = 1.5", "mean = 1,5", "not valid TOML"),
        ("mean = 1.5", 'mean = "1.5"', "mean must be a finite real number"),
        (SINE, 'file = "none.csv"', "none.csv does not exist"),
        (SINE, "values = [1, 2]", "beta has 2 values"),
        (SINE, "values = [1, 2, true, 3]", "beta must be a real number"),
        ('profile = "sine"', "values = 1", "takes no other key"),
        ("step = 0.5", "step = 1e-30", "from 1 to 1,000,000 values"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, old, new, message):
    assert old in STUDY
    with pytest.raises(lt.InputError, match=rf"study\.toml.*{message}"):
        plan(tmp_path, STUDY.replace(old, new))


VALUES = [
    "0",
    "-1",
    "1e400",
    "nan",
    "9" * 400,
    "true",
    '""',
    '"a"',
    "[]",
    "[[1]]",
    '[1, "a"]',
    "{}",
    "{ a = 1 }",
    "2024-01-01",
    "1e-300",
]


@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, STUDY.count("\n") - 1), st.sampled_from(VALUES) | st.text(max_size=4))
@pytest.mark.slow
def test_damage_gives_a_study_or_a_clear_error(tmp_path, line, value):
    lines = STUDY.splitlines()
    lines[line] = (
        f"{lines[line].rsplit('=', 1)[0].strip('[]')} = {value}{'}' * ('{' in lines[line])}"
    )
    try:
        attrs = plan(tmp_path, "\n".join(lines)).attrs
    except lt.InputError as error:
        assert "study.toml" in str(error)
    else:
        assert attrs["study"] == "relax"


@pytest.mark.parametrize(
    "text, message",
    [
        ('times = [0]\n[chain]\nmodel = "xxz"\nsites = 4\nbeta = 1', "belongs at the top"),
        ('[beta]\nfile = "C:\\Users\\me\\beta.csv"', "a backslash is special"),
        (
            'times = [0]\nchain = { model = "xxz", sites = 4 }\n[beta]\nfile = "data\\beta.csv"',
            "control character, as a backslash",
        ),
    ],
)
def test_a_common_slip_is_named_with_its_remedy(text, message, tmp_path):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(lt.InputError, match=message):
        read_study(tmp_path / "study.toml")
