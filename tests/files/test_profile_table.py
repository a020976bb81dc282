import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mpsltpq as lt
from mpsltpq.tables.profile import read_profile

BETA = [1.5, -0.25, 2]
FORMS = [
    "1.5\n-0.25\n2\n",
    "1.5\r\n-0.25\r\n2",
    "1.5\r-.25\r2.\r",
    "1.5, -0.25, 2\n",
    "1.5 -0.25 2\n",
    "1,5;-0,25;2\n",
    "beta\n1,5\n-0,25\n2\n",
    '"Beta"\n"1,5"\n"-0,25"\n"2"\n',
    "# beta of run 3\n1.5D0 # hot\n\n-2.5d-1\n+2E+00\n",
    "Mesure, run 2\n\n1.5\n\u22120.25\n2\u00a0\n",
    "site,beta\n0,1.5\n1,-0.25\n2,2\n",
    "site,beta\n3,2\n1,1.5\n2,-0.25\n",
    'site,beta\n0,"1,5"\n1,"-0,25"\n2,2\n',
    "BETA\tSite\n1,5\t1\n-0,25\t2\n2\t3\n",
    "sep=;\nMy profile;\n;\nsite;beta (1/J)\n0;1,5\n;\n1;-0,25\n2;2\n",
    "2024 profile\nsite,beta\n0,1.5\n1,-0.25\n2,2\n",
    "# site beta\n0.0e+00  1.5\n1.0e+00 -0.25\n2.0e+00  2\n",
    ",site,beta,note\n0,1,1.5,hot\n1,2,-0.25,\n2,3,2,cold\n",
    "site, beta,\n0, 1.5,\n1, -0.25,\n2, 2,\n",
]


def read(tmp_path, content, key="beta"):
    path = tmp_path / "beta.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_profile(path, key)


@pytest.mark.parametrize("text", FORMS)
def test_each_ordinary_form_gives_the_clean_values(tmp_path, text):
    assert list(read(tmp_path, text)) == BETA


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_each_encoding_gives_the_clean_values(tmp_path, encoding):
    assert list(read(tmp_path, "Température\r\nbeta\r\n1.5\r\n-0.25\r\n2".encode(encoding))) == BETA


@pytest.mark.parametrize(
    ("header", "key", "column"),
    [
        ("site,mu,beta", "beta", 2),
        ("site,beta,mu", "potentials.spin", 2),
        ("Site β µ", "potentials.spin", 2),
        ("# n  βμ  mu", "beta_potentials.spin", 1),
        ("site;mu;Spin mu (J)", "potentials.spin", 2),
        ("site,particles_mu,spin_mu", "potentials.particles", 1),
        ("site,beta,final_beta", "final_beta", 2),
        ("site,beta,mu", "final_beta", 1),
        ("site,spin_beta_mu,final beta*mu", "final_beta_potentials.spin", 2),
    ],
)
def test_each_key_reads_its_own_column(tmp_path, header, key, column):
    rows = [["0", "1.5", "7"], ["1", "2.5", "8"]]
    mark = next(mark for mark in ",; " if mark in header)
    text = "\n".join([header, *map(mark.join, rows)])
    assert list(read(tmp_path, text, key)) == [float(row[column]) for row in rows]


@pytest.mark.parametrize(
    ("text", "key", "names"),
    [
        ("site,beta\n0,1\n1,2\n", "potentials.spin", "spin_mu or mu"),
        ("site,mu\n0,1\n1,2\n", "beta_potentials.spin", "spin_beta_mu or beta_mu"),
        ("site,particles_mu\n0,1\n1,2\n", "potentials.spin", "spin_mu or mu"),
        ("mu\n1\n2\n", "beta", "beta"),
    ],
)
def test_a_column_of_another_quantity_is_never_taken(tmp_path, text, key, names):
    with pytest.raises(lt.InputError, match=f"line 1: .* has no column named {names}"):
        read(tmp_path, text, key)


def test_npy_is_read_but_never_unpickled(tmp_path):
    np.save(tmp_path / "beta.npy", np.array(BETA)[:, None])
    assert list(read_profile(tmp_path / "beta.npy", "beta")) == BETA
    np.save(tmp_path / "objects.npy", np.array([{}, 1]))
    with pytest.raises(lt.InputError, match="not a readable array"):
        read_profile(tmp_path / "objects.npy", "beta")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("site,beta\n", "no numbers follow"),
        ("1.5\nabc\n2\n", "line 2: 'abc' is not a finite number"),
        ("nan\n1\n2\n", "line 1: 'nan'"),
        ("1\n#DIV/0!\n2\n", "line 2: '#DIV/0!'"),
        ("0,1\n1,2\n2,2\n", "line 1.*more than one column"),
        ("0,1.5\n1,2.5\n", "line 1.*more than one column"),
        ("0 1.5\n1 2.5\n", "more than one column"),
        ("1,500\n1,250\n", "line 1.*decimals or thousands"),
        ("1,5\n1.25\n", "decimals or thousands"),
        ("site,beta\n0,1,5\n1,2\n", "line 2: there are 3 values under 2"),
        ("site,beta\n0,1\n1,\n", "line 3: an empty cell"),
        ("site,beta\n0,1\n2,1\n", "line 3: site 2 stands where site 1"),
        ("site,beta\n1,1\n1,1\n", "line 3: site 1"),
        ("index,beta\n2,1\n0,2\n1,3\n", "'index' may hold the sites"),
        ("ion,beta\nion 1,1\nion 3,3\nion 2,2\n", "'ion' may hold the sites"),
        ("beta,beta\n1,2\n", "same name"),
        ("T (K)\n1\n2\n", "units of its own"),
        ("site\n0\n1\n", "the only column is 'site'"),
        (b"PK\x03\x04\x14\x00\x06\x00", "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named_with_file_and_line(tmp_path, text, message):
    with pytest.raises(lt.InputError, match=rf"beta\.csv.*{message}"):
        read(tmp_path, text)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*beta.csv, ")
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(FORMS),
    st.integers(0, 60),
    st.integers(0, 3),
    st.binary(max_size=3) | st.text(',;"\t\n .-1e#', max_size=3).map(str.encode),
)
def test_damage_gives_a_clear_error_or_only_numbers_that_are_written_there(
    tmp_path, text, at, removed, inserted
):
    content = text.encode()[:at] + inserted + text.encode()[at + removed :]
    try:
        values = read(tmp_path, content)
    except lt.InputError as error:
        assert "beta.csv" in str(error)
        return
    plain = content.decode(errors="replace").lower().replace("d", "e").replace("\u2212", "-")
    number = r"[+-]?(?:\d+{0}?\d*|{0}\d+)(?:e[+-]?\d+)?"
    found = [*re.findall(number.format(r"\."), plain), *re.findall(number.format("[.,]"), plain)]
    assert set(values) <= {float(each.replace(",", ".")) for each in found}
    # A few bytes can join, split or hide one value and its neighbour, and no more.
    assert len(set(values) & set(BETA)) >= min(len(values), len(BETA)) - 2


def test_python_takes_a_path_wherever_a_study_file_does(tmp_path):
    (tmp_path / "t.csv").write_text("site,T,mu\n1,4,0.2\n0,2,0.1\n")
    chain, options = lt.models.xxz(2), {"method": lt.Ensemble(), "times": [0]}
    path = tmp_path / "t.csv"
    run = lt.relax(chain, temperature=path, potentials={"spin": str(path)}, **options)
    assert run.identical(lt.relax(chain, [0.5, 0.25], potentials={"spin": [0.1, 0.2]}, **options))
    np.save(tmp_path / "psi.npy", [0, 1, 0, 0])
    assert list(lt.prepare(chain, tmp_path / "psi.npy").density("spin")) == pytest.approx(
        [0.5, -0.5]
    )
    lt.save(run, tmp_path / "run.nc")
    smeared = lt.coarse_grain(tmp_path / "run.nc", width=1)
    np.testing.assert_array_equal(smeared["energy"], lt.coarse_grain(run, width=1)["energy"])


def table_in(folder, text, wanted="beta"):
    (folder / "table.txt").write_text(text, encoding="utf-8")
    return read_profile(folder / "table.txt", wanted).tolist()


@pytest.mark.parametrize(
    "text",
    [
        f"{head}\n2\n4\n"
        for head in ("T", "# T", "kT", "T/J", "Temp.", "k_B T", '"Temperature"', "T(n)")
    ]
    + ["site,T\n1,4\n0,2\n", "site;mu;Temp\n0;1;2\n1;1;4\n", "# n T\n0 2\n1 4\n"],
)
def test_temperatures_are_read_as_temperatures_and_said_to_be(text, tmp_path):
    with pytest.warns(UserWarning, match="line 1: .* is read as temperatures"):
        assert table_in(tmp_path, text) == [0.5, 0.25]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [f"{head}\n2\n4\n" for head in ("1/T", "inverse temperature", "# Temperature\n# beta", "βJ")]
    + ["T,beta\n0.5,2\n0.25,4\n", "# made with my script\n2\n4\n"],
)
def test_beta_is_read_in_silence_under_any_of_its_names(text, tmp_path):
    assert table_in(tmp_path, text) == [2, 4]


@pytest.mark.parametrize(
    "head",
    [
        "theta",
        "Temperatur",
        "# Tloc",
        "Temperature profile",
        "# temperature by site",
    ],
)
def test_a_header_that_is_not_understood_is_refused(head, tmp_path):
    with pytest.raises(lt.InputError, match=r"not understood as a header.*beta or 1/T"):
        table_in(tmp_path, f"{head}\n2\n4\n")


@pytest.mark.parametrize(
    ("text", "wanted", "message"),
    [
        ("T (K)\n2\n4\n", "beta", "units of its own"),
        ("t\n2\n4\n", "beta", "times or temperatures"),
        ("T\n0\n4\n", "beta", "temperature of 0"),
        ("T\n2\n4\n", "potentials.spin", "no column named spin_mu or mu"),
    ],
)
def test_temperatures_that_cannot_serve_are_refused(text, wanted, message, tmp_path):
    with pytest.raises(lt.InputError, match=message):
        table_in(tmp_path, text, wanted)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "site, beta\n1, 4\n0, 2\n",
        "site,beta,n\n0,2,0.5\n1,4,0.5\n",
        "x beta\n0.5 2\n1.5 4\n",
        "position;beta\n1,5;4\n0,5;2\n",
        "site,beta\n-,1/J\n0,2\n1,4\n",
        "| site | beta |\n| --- | --- |\n| 0 | 2 |\n| 1 | 4 |\n",
        'site,beta,note\n0,2,"hot\nend"\n1,4,\n',
        'site,"beta\n(1/J)"\n0,2\n1,4\n',
    ],
)
def test_further_columns_units_and_line_breaks_change_nothing(text, tmp_path):
    assert table_in(tmp_path, text) == [2, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    "text, message",
    [
        ("x,beta\n0.5,4\n0.5,2\n", "position 0.5 stands twice"),
        ("site,T\n,K\n0,300\n1,200\n", "units of its own"),
        ("beta\nnan\n1\n2\n", "line 2: 'nan'"),
        ('site,beta\n0,"2\n1,4\n', "never closed"),
        pytest.param("1.5\n" * 7_000_000, "larger than any chain needs", id="28 MB"),
    ],
)
def test_rows_that_may_be_misread_are_refused(text, message, tmp_path):
    with pytest.raises(lt.InputError, match=message):
        table_in(tmp_path, text)


def test_an_unknown_first_column_that_may_be_shuffled_positions_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="'xi' may hold the sites, out of order"):
        assert table_in(tmp_path, "xi,beta\n1.5,4\n0.5,2\n") == [4, 2]


@pytest.mark.parametrize("head", ["T = 1/beta", "β⁻¹", "1/β", "beta^-1"])
def test_the_inverse_of_beta_is_a_temperature(head, tmp_path):
    assert table_in(tmp_path, f"{head}\n2\n4\n") == [0.5, 0.25]


@pytest.mark.parametrize("head", ["T (in K)", "T (C)", "T [°C]"])
def test_a_temperature_in_other_units_is_refused(head, tmp_path):
    with pytest.raises(lt.InputError, match="units of its own"):
        table_in(tmp_path, f"{head}\n300\n77\n")


def test_a_row_longer_than_any_chain_is_refused(tmp_path):
    with pytest.raises(lt.InputError, match="larger than any chain needs"):
        table_in(tmp_path, "1," * 3_000_000)
