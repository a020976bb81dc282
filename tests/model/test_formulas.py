import re

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from mpsltpq.model.formulas import as_words
from mpsltpq.model.local import local_sum
from tests.exact import ExactChain


def test_the_papers_current_is_printed_in_its_closed_form():
    d, jz, gamma, b = 0.3, 0.5, 0.7, 1.1
    text = str(lt.models.dm_ising(20, d=d, jz=jz, gamma=gamma, b=b)).split("J(n) = ")[1]
    terms = re.findall(r"(-?) ?([\d.]+) ((?:[XYZ]\(n[-+1]*\) ?)+)", text)
    assert {word.strip(): float(sign + size) for sign, size, word in terms} == pytest.approx(
        {
            "X(n-1) Y(n) Z(n+1)": -2 * d**2,
            "Z(n-1) Y(n) X(n+1)": 2 * d**2,
            "Z(n-1) Y(n) Z(n+1)": 4 * d * jz,
            "Z(n-1) Y(n)": 2 * d * b - 2 * gamma * jz,
            "X(n-1) Y(n)": 2 * d * gamma,
        }
    )


@pytest.mark.parametrize(
    "chain",
    [
        lt.models.t_v(4, t=1 + 0.5j),
        lt.Chain(
            3, {"cdag_up c_down": 1, "c_up cdag_down": -1, "n_up*n_down": 2}, site="spinful-fermion"
        ),
        lt.Chain(3, {"Sx Sx": 1, "Sz Sz": 0.5, "Sz*Sz": 0.3}, site="spin-1"),
        lt.Chain(3, {"bdag b": 1, "b bdag": 1, "n*n": 0.3}, site="boson-2"),
        lt.models.j1_j2(5),
    ],
    ids=repr,
)
def test_the_words_of_a_current_rebuild_it_in_the_occupation_basis(chain):
    exact, n = ExactChain(chain.sites, chain.terms, site=chain.site), chain.sites // 2
    current = local_sum(system_of(chain).energy.currents[n], system_of(chain).site.dimension)
    words = as_words(current, system_of(chain).site, re.split(r"[ *]", " ".join(chain.terms)))
    rebuilt = sum(coupling * exact.word(" ".join(word), current.start) for word, coupling in words)
    np.testing.assert_allclose(rebuilt.toarray(), exact.currents[n].toarray(), atol=1e-12)


def test_a_notebook_gets_formulas_in_which_the_users_names_stay_text():
    site = {"$\\a<b>": np.diag([1, -1]), "flip": [[0, 1], [1, 0]]}
    shown = lt.Chain(4, {"flip flip": [1, 2, 3], "$\\a<b>": 1}, site=site)._repr_markdown_()
    assert r"h_{2} &= 3\,\mathrm{flip}_{2}\mathrm{flip}_{3} + " in shown
    assert r"\mathrm{\$\backslash a\lt b\gt }_{2}" in shown
    assert r"J^{\mathrm{particles}}_{n} &= " in lt.models.t_v(6)._repr_markdown_()
    assert "h_{n} &= S^x_{n}S^x_{n+1} + " in lt.models.xxz(6)._repr_markdown_()


OTHER_KINDS = {
    "ion_chain": "`Sy Sy`, with the coupling 1 / distance^1.5",
    "rydberg": "with the coupling 1 / distance^6",
    "fsim_circuit": "a brickwork",
    "kicked_ising": "3 layers",
}


@pytest.mark.parametrize(("name", "words"), OTHER_KINDS.items())
def test_distant_pairs_and_gates_are_told_in_words(name, words):
    assert words in str(getattr(lt.models, name)(8))


@pytest.mark.parametrize("name", [name for name in lt.models.__all__ if name not in OTHER_KINDS])
def test_every_model_prints_each_density_and_current(name):
    chain = getattr(lt.models, name)(8)
    assert str(chain).count(" = ") == 2 + 2 * len(chain.charges)
