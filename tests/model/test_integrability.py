import pytest

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from mpsltpq.model.integrability import has_further_charges
from mpsltpq.model.periodic import repeating_ring

XXZ = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.5}
STAGGERED = {"Sz": {"repeat": [0.005, -0.005]}}


@pytest.mark.parametrize(
    ("chain", "is_integrable"),
    [
        (lt.Chain(8, XXZ | {"Sz": 0.3}), True),
        (lt.Chain(8, XXZ | STAGGERED), False),
        (lt.Chain(8, XXZ | {"Sz Sz": 0} | STAGGERED), True),
        (lt.Chain(8, XXZ | {"Sy Sy": 0.7}), True),
        (lt.Chain(8, XXZ | {"Sy Sy": 0.7, "Sz": 0.1}), False),
        (lt.Chain(8, {"Z Z": 1, "X": 0.6}), True),
        (lt.models.mixed_field_ising(8), False),
        (lt.models.j1_j2(8), False),
        (lt.models.hubbard(8, u=4), True),
        (lt.Chain(8, XXZ, site="spin-1"), False),
        (lt.models.fsim_circuit(8), True),
    ],
)
def test_integrable_chains_are_told_from_their_weakest_perturbations(chain, is_integrable):
    assert has_further_charges(repeating_ring(system_of(chain))[0]) is is_integrable
