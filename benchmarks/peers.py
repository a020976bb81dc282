"""Open spin chains for TeNPy and quimb, with the very gates and states that the package uses."""

import numpy as np
import quimb.tensor as qtn
import scipy.linalg
from tenpy.linalg import np_conserved
from tenpy.models.lattice import Chain as TenpyChain
from tenpy.models.model import NearestNeighborModel
from tenpy.networks.mps import MPS as TenpyMPS
from tenpy.networks.site import SpinHalfSite

from mpsltpq.methods.generators import bond_generators
from mpsltpq.tensor.layout import choose_layout

SITE = SpinHalfSite(conserve=None, sort_charge=False)


def bonds_of(chain, weights=1):
    """Σ weights[n] h(n), as one matrix for each bond."""
    energy = chain._energy
    parts = energy.weighted(weights * np.ones(chain.sites))
    return bond_generators(parts, choose_layout(chain.sites, False, 2, 1), energy.site)


def tenpy_operator(matrix):
    if len(matrix) == 2:
        return np_conserved.Array.from_ndarray(
            matrix, [SITE.leg, SITE.leg.conj()], labels=["p", "p*"]
        )
    legs = [SITE.leg, SITE.leg, SITE.leg.conj(), SITE.leg.conj()]
    labels = ["p0", "p1", "p0*", "p1*"]
    return np_conserved.Array.from_ndarray(matrix.reshape(2, 2, 2, 2), legs, labels=labels)


def tenpy_model(bonds):
    lattice = TenpyChain(len(bonds) + 1, SITE, bc="open", bc_MPS="finite")
    return NearestNeighborModel(lattice, [None, *map(tenpy_operator, bonds)])


def tenpy_state(state):
    tensors = [tensor.transpose(1, 0, 2) for tensor in state._finished().tensors]
    sites = len(tensors)
    psi = TenpyMPS.from_Bflat([SITE] * sites, tensors, form=None, unit_cell_width=sites)
    psi.canonical_form()
    return psi


def tenpy_options(max_bond, cutoff):
    truncation = {"chi_max": max_bond, "trunc_cut": cutoff**0.5, "svd_min": 1e-12}
    return {"trunc_params": truncation, "max_trunc_err": 1}


def tenpy_energies(psi, chain):
    *inner, last = (tenpy_operator(h.matrix) for h in chain._energy.densities)
    bonds = psi.expectation_value(inner, range(psi.L - 1), (["p0", "p1"], ["p0*", "p1*"]))
    return np.append(bonds, psi.expectation_value(last, [psi.L - 1], (["p"], ["p*"]))).real


def quimb_options(max_bond, cutoff, method):
    return {"max_bond": max_bond, "cutoff": cutoff, "cutoff_mode": "rsum2", "method": method}


def quimb_tebd(psi, bonds, options):
    terms = {(i, i + 1): matrix for i, matrix in enumerate(bonds)}
    return qtn.TEBD(psi, qtn.LocalHam1D(psi.L, terms), dt=1, split_opts=options, progbar=False)


def quimb_layers(tebd, layers):
    """Its own sweeps, with the package's schedule: `update_to` leaves a half layer unmerged."""
    tebd._pt.canonicalize_(0)
    for layer in layers:
        tebd.sweep(("right", "left")[layer.parity], layer.duration)


def quimb_cool(psi, bonds, layers, options):
    """Gate by gate, because its imaginary-time TEBD drops the norm, which is a sample's weight."""
    info = {}
    for layer in layers:
        for i in range(layer.parity, len(bonds), 2)[:: 1 - 2 * layer.parity]:
            gate = scipy.linalg.expm(-layer.duration * bonds[i])
            psi.canonicalize_(i + layer.parity, info=info)
            psi.gate_split_(gate, (i, i + 1), absorb=("right", "left")[layer.parity], **options)
            info["cur_orthog"] = (i + 1 - layer.parity,) * 2


def quimb_energies(psi, chain):
    terms = {tuple(range(h.start, h.stop)): h.matrix for h in chain._energy.densities}
    values = psi.compute_local_expectation_canonical(terms, normalized=True, return_all=True)
    return np.real(list(values.values()))
