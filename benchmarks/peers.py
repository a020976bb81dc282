"""Open spin chains for TeNPy and quimb, with the very gates and states that the package uses."""

import numpy as np
import quimb.tensor as qtn
import scipy.linalg
from tenpy.linalg import np_conserved
from tenpy.models.lattice import Chain as TenpyChain
from tenpy.models.model import NearestNeighborModel
from tenpy.networks.mps import MPS as TenpyMPS
from tenpy.networks.site import Site, SpinHalfSite

from mpsltpq.methods.time_step import bond_generators
from mpsltpq.model.chain import system_of
from mpsltpq.running.state import inner_state
from mpsltpq.tensor.layout import choose_layout

SITE = SpinHalfSite(conserve=None, sort_charge=False)


def bonds_of(chain, weights=1):
    """Σ weights[n] h(n), as one matrix for each bond."""
    energy = system_of(chain).energy
    parts = energy.weighted(weights * np.ones(chain.sites))
    return bond_generators(
        parts, choose_layout(chain.sites, False, energy.dimension, 1), energy.site
    )


def measured(chain):
    """The energy densities, and then the currents."""
    return [
        *system_of(chain).energy.densities,
        *(part for [part] in system_of(chain).energy.currents[1:]),
    ]


def tenpy_labels(span):
    names = ["p"] if span == 1 else [f"p{i}" for i in range(span)]
    return names, [f"{name}*" for name in names]


def charged_site(state):
    """With the charges that this state's tensors conserve."""
    charges = inner_state(state).solver.symmetry.charges[:, 0].T
    kinds = np_conserved.ChargeInfo([1] * charges.shape[1])
    return Site(np_conserved.LegCharge.from_qflat(kinds, charges), sort_charge=False)


def tenpy_operator(matrix, site=SITE):
    span = round(np.log(len(matrix)) / np.log(site.dim))
    legs, (rows, columns) = [site.leg] * span + [site.leg.conj()] * span, tenpy_labels(span)
    return np_conserved.Array.from_ndarray(
        matrix.reshape([site.dim] * 2 * span), legs, labels=rows + columns
    )


def tenpy_model(bonds, site=SITE):
    lattice = TenpyChain(len(bonds) + 1, site, bc="open", bc_MPS="finite")
    return NearestNeighborModel(lattice, [None, *(tenpy_operator(bond, site) for bond in bonds)])


def tenpy_state(state, site=SITE):
    tensors = [
        tensor.transpose(1, 0, 2) for tensor in inner_state(state).finished().dense().tensors
    ]
    sites = len(tensors)
    psi = TenpyMPS.from_Bflat([site] * sites, tensors, form=None, unit_cell_width=sites)
    psi.canonical_form()
    return psi


def tenpy_options(max_bond, cutoff):
    truncation = {"chi_max": max_bond, "trunc_cut": cutoff**0.5, "svd_min": 1e-12}
    return {"trunc_params": truncation, "max_trunc_err": 1}


def tenpy_values(psi, chain):
    values = [
        psi.expectation_value(tenpy_operator(op.matrix), [op.start], tenpy_labels(op.span))
        for op in measured(chain)
    ]
    return np.ravel(values).real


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


def quimb_values(psi, chain):
    """In one sweep of the canonical centre."""
    operators, info, values = measured(chain), {"cur_orthog": "calc"}, {}
    for op in sorted(operators, key=lambda op: (op.start, op.span)):
        values[op] = psi.local_expectation_canonical(
            op.matrix, tuple(range(op.start, op.stop)), info=info
        )
    return np.real([values[op] for op in operators])


def our_values(run):
    return np.hstack([run["energy"], run["current"][:, 1:]])
