"""The exact answer to any drawn case, from dense matrices. Nothing here uses the package.

A state is a density matrix, or for free fermions the matrix G(m, n) = ⟨c†(n) c(m)⟩. Either way an
operator's mean is its trace with the state.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.special import expit

from tests.combinations.cases import DIMENSIONS
from validation.exact_answers import Diagonalised, Hopping, entry


class Answer(NamedTuple):
    values: np.ndarray
    signal: float


def answers(case):
    """By the name of each variable that is checked."""
    return globals()[f"_{case.study}"](case)


def _model(case, terms):
    if not case.is_free:
        model = Diagonalised(case.sites, terms, case.cyclic, case.site, case.charges)
        return _with_circuit(case, model) if case.layers else model
    hopping, potential = (np.resize(terms.get(word, 0), case.sites) for word in ("cdag c", "n"))
    return Hopping(-hopping, potential, case.cyclic)


def _with_circuit(case, model):
    """A charge's current is what the gates across a bond add to the site on its right."""
    model.cycle, currents = np.eye(model.densities[0, 0].shape[0]), 0 * model.currents
    for n, terms in (pair for layer in case.layers for pair in layer.items()):
        gate = scipy.linalg.expm(-1j * model.chain.terms_at(terms, n).toarray())
        before, model.cycle, right = model.cycle, gate @ model.cycle, (n + 1) % case.sites
        for row, q in enumerate(model.densities[:, right]):
            gained = model.cycle.conj().T @ q @ model.cycle - before.conj().T @ q @ before
            currents[row, right] += scipy.sparse.csr_array(gained)
    model.currents = model.currents if case.is_heated else currents
    return model


def _on_each_site(case, model, terms):
    if case.is_free:
        return [
            entry(case.sites, n, n, np.resize(terms["n"], case.sites)[n]) for n in range(case.sites)
        ]
    return [model.chain.terms_at(terms, n) for n in range(case.sites)]


def _named(case, model):
    found = {}
    for name, densities, currents in zip(model.names, model.densities, model.currents, strict=True):
        found |= {name: densities, "current" if name == "energy" else f"{name}_current": currents}
    if case.layers and not case.is_heated:
        del found["energy"], found["current"]
    return found | {name: _on_each_site(case, model, own) for name, own in case.observables.items()}


def _means(operators, states):
    return np.array(
        [[operator.multiply(each.T).sum() for operator in operators] for each in states]
    )


def _first_state(case, model):
    if not case.start:
        return model.gibbs(case.fields)[0]
    kind, given = case.start
    if kind == "product" and case.is_free:
        return np.diag(given).astype(complex)
    if kind == "product":
        shape = [DIMENSIONS[case.site]] * case.sites
        given = np.eye(1, np.prod(shape), np.ravel_multi_index(given, shape))[0]
    if kind == "vectors":
        given = reduce(np.kron, given)
    return np.outer(given, given.conj()) / np.vdot(given, given)


def _dissipator(case, model):
    """What the baths add to the change of a state in time."""
    listed = [(n, *each) for sites, rates in case.baths for n in sites for each in rates.items()]
    if case.is_free:
        gain, loss, dephasing = np.zeros((3, case.sites))
        for n, word, rate in listed:
            {"cdag": gain, "c": loss, "n": dephasing}[word][n] += rate
        decay = np.add.outer(*[gain + loss + dephasing] * 2) / 2 - np.diag(dephasing)
        return lambda state: np.diag(gain) - decay * state
    jumps = [
        rate**0.5 * sum(model.chain.word(word, n) for word in words.split(" + "))
        for n, words, rate in listed
    ]
    decay = sum((jump.conj().T @ jump / 2 for jump in jumps), 0 * model.densities[0, 0])
    return _flow(-decay, jumps)


def _flow(generator, jumps=()):
    """ρ ↦ G ρ + ρ G† + Σ j ρ j†, on one matrix or several."""
    kron, unit = scipy.sparse.kron, scipy.sparse.identity(generator.shape[0])
    both_sides = kron(generator, unit) + kron(unit, generator.conj())
    matrix = sum((kron(jump, jump.conj()) for jump in jumps), both_sides).tocsr()
    return lambda rho: (matrix @ rho.reshape(-1, matrix.shape[1]).T).T.reshape(rho.shape)


def _relax(case):
    prepared, model = _model(case, case.terms), _model(case, case.quench or case.terms)
    first, hamiltonian = _first_state(case, prepared), sum(model.densities[0]).toarray()
    named, found = _named(case, model), {}
    if case.drive or (case.baths and not case.layers):
        driven = [sum(_on_each_site(case, model, terms)).toarray() for terms, *_ in case.drive]
        heating = [_as_rows(1j * (v @ h - h @ v) for h in named["energy"]) for v in driven]
        baths, size = _dissipator(case, model), first.size

        def change(time, flat):
            state, whole, power = (
                flat[:size].reshape(first.shape),
                hamiltonian,
                np.zeros(case.sites),
            )
            for (_, height, frequency), added, rows in zip(
                case.drive, driven, heating, strict=True
            ):
                amplitude = height * np.cos(frequency * time)
                if case.pulse:
                    amplitude = height * np.exp(
                        -(((time - case.pulse[0]) / case.pulse[1]) ** 2) / 2
                    )
                whole, power = whole + amplitude * added, power + amplitude * (rows @ flat[:size])
            flow = -1j * (whole @ state - state @ whole) + baths(state)
            return np.r_[flow.ravel(), power]

        start, span = np.r_[first.ravel(), np.zeros(case.sites, complex)], (0, case.times[-1])
        how = {"rtol": 1e-10, "atol": 1e-12, "max_step": case.pulse[1] if case.pulse else np.inf}
        solved = solve_ivp(change, span, start, "DOP853", case.times, **how).y.T
        states, work = solved[:, :size].reshape(-1, *first.shape), solved[:, size:].real
        found |= {"work": Answer(work, np.abs(work).max())} if case.drive else {}
    else:
        states = _evolved(case, model, first)
    is_plain = not (case.is_heated or case.start or case.quench or case.drive or case.baths)
    level = model.gibbs(model.uniform(case.fields.mean(axis=1)))[0] if is_plain else first
    for name, operators in named.items():
        values, rest = (_means(operators, each).real for each in (states, [level]))
        found[name] = Answer(values, np.abs(values - rest * ("current" not in name)).max())
    for name, words in case.correlators.items():
        values = np.array([_connected(case, model, state, *words) for state in states])
        found[name] = Answer(values, np.abs(values * (1 - np.eye(case.sites))).max())
    return found


def _connected(case, model, state, first, second):
    """Free fermions are asked for ⟨c† c⟩ alone. The mean of one fermion operator counts as 0."""
    if case.is_free:
        return state.T
    a, b = ([model.chain.word(word, n) for n in range(case.sites)] for word in (first, second))
    means = np.outer(*(_means(each, [state])[0] for each in (a, b))) * (first[0] != "c")
    return _means([x @ y for x in a for y in b], [state]).reshape(means.shape) - means


def _evolved(case, model, first):
    """Any matrix at each time, or several. A circuit's baths act for a time of 1 after a cycle."""
    if not case.baths:
        return [u @ first @ u.conj().T for u in _propagators(model, case.times)]
    commutator = _flow(-1j * sum(model.densities[0]) * (not case.layers))
    baths, found = _dissipator(case, model), [first + 0j]

    def change(time, flat):
        state = flat.reshape(first.shape)
        return np.ravel(commutator(state) + baths(state))

    for duration in np.diff(case.times):
        state = found[-1]
        for span in [1] * int(duration) if case.layers else [duration]:
            state = model.cycle @ state @ model.cycle.conj().T if case.layers else state
            solved = solve_ivp(
                change, (0, span), state.ravel(), "DOP853", [span], rtol=1e-10, atol=1e-12
            )
            state = solved.y.reshape(first.shape)
        found.append(state)
    return found


def _as_rows(operators):
    """Times a flattened state, they give the expectations."""
    rows = [scipy.sparse.csr_array(each).T.reshape(1, -1) for each in operators]
    return scipy.sparse.vstack(rows).tocsr()


def _propagators(model, times):
    if hasattr(model, "cycle"):
        return [np.linalg.matrix_power(model.cycle, int(time)) for time in times]
    energies, modes = model.spectrum
    return [modes * np.exp(-1j * energies * time) @ modes.conj().T for time in times]


def _correlations(case):
    model, (a, b, origin) = _model(case, case.terms), case.operators
    state, steps = model.gibbs(case.fields)[0], _propagators(model, case.times)
    if case.is_free and not isinstance(b, str) and "n" not in b:
        [(word, pattern)] = b.items()
        signs = np.resize(pattern, case.sites) * np.resize(pattern, case.sites)[origin]
        if word == "cdag":
            values = signs * np.array([u @ (np.eye(case.sites) - state)[:, origin] for u in steps])
        else:
            values = signs * np.array([u @ state[:, origin] for u in steps]).conj()
    else:
        probes, sources = (
            _named(case, model)[each] if isinstance(each, str) else _on_each_site(case, model, each)
            for each in (a, b)
        )
        moved = sources[origin] @ state
        moved -= state @ moved if case.is_free else np.trace(moved) * state  # the first is Wick's
        values = _means(probes, [u @ moved @ u.conj().T for u in steps])
    return {"correlation": Answer(values, np.abs(values).max())}


def _green_kubo(case):
    model, fields = _model(case, case.terms), case.fields[:, 0]
    if case.layers:
        return _in_cycles(case, model, fields)
    correlation, integral = model.current_correlation(fields, case.times)
    found = {"correlation": correlation, "conductivity": fields[0] ** 2 * integral}
    return {name: Answer(values, np.abs(values).max()) for name, values in found.items()}


def _in_cycles(case, model, fields):
    """The first charge's current, less its part along the charges."""
    state, (current, *charges) = (
        model.gibbs(model.uniform(fields))[0],
        [sum(row).toarray() for row in (model.currents[1], *model.densities[1:])],
    )
    basis = np.array([np.eye(len(state)), *charges])
    products = np.einsum("ij,ajk,bki->ab", state, basis, [*basis, current], optimize=True).real
    current = current - np.tensordot(
        np.linalg.lstsq(products[:, :-1], products[:, -1])[0], basis, 1
    )
    moved = (u.conj().T @ current @ u for u in _propagators(model, case.times))
    values = np.array([np.trace(state @ each @ current).real for each in moved]) / case.sites
    return {"correlation": Answer(values, np.abs(values).max())}


def transferred(case):
    """Every change that the counted charge can have, in half steps."""
    most = 2 * (DIMENSIONS[case.site] - 1) * case.sites
    return np.arange(-most, most + 1) / 2


def _counting(case):
    """The cumulants are Fourier coefficients of log G on a small circle."""
    model, circle = _model(case, case.terms), 0.2 * np.exp(2j * np.pi * np.arange(16) / 16)
    state, counted = _first_state(case, model), sum(model.densities[1, case.cut :]).diagonal().real
    changes, before = transferred(case), np.add.outer(counted, counted) / 2
    phases = 4j * np.pi * np.arange(len(changes) * case.distribution) / len(changes)
    points = np.r_[circle, Z, phases]

    def determinant(u, z):
        moved = np.exp(-z * before) * (u.conj().T * np.exp(z * counted) @ u)
        return np.linalg.det(np.eye(len(u)) - state + state @ moved)

    if case.is_free:
        steps = _propagators(model, case.times)
        values = np.array([[determinant(u, z) for z in points] for u in steps])
    else:
        firsts = np.unique(before)
        parts = _evolved(case, model, np.array([state * (before == each) for each in firsts]))
        factors = np.exp(np.multiply.outer(counted - firsts[:, None], points))
        values = np.einsum("tqnn,qnz->tz", parts, factors)
    series = np.fft.fft(np.log(values[:, :16]))[:, 1:5].real / 16
    cumulants = series * [1, 2, 6, 24] / 0.2 ** np.arange(1, 5)
    found = {"cumulant": cumulants, "generating_function": values[:, 16:18].real}
    if case.distribution:
        waves = np.exp(-np.outer(phases, changes)) / len(changes)
        found["probability"] = (values[:, 18:] @ waves).real
    return {name: Answer(own, np.abs(own).max()) for name, own in found.items()}


def _transport(case, sites=200):
    """What lasts of a current is its part within each level, on a very long ring."""
    model = _model(replace(case, sites=sites, cyclic=True), case.terms)
    (energies, modes), (beta, field) = model.spectrum, case.fields[:, 0]
    filled, is_level = expit(-beta * energies - field), np.abs(energies[:, None] - energies) < 1e-9
    found = {}
    for name, currents in zip(("", "particles_"), model.currents, strict=True):
        lasting = np.abs(modes.conj().T @ (sum(currents) @ modes)) ** 2 * is_level
        weight = filled @ lasting @ (1 - filled) / sites
        found[f"{name}drude_weight"] = Answer(weight, weight)
    return found


def betas_of(case):
    return (case.fields[0, 0] or 1) * np.array([0.5, 1, 1.5])


def _equation_of_state(case):
    model, rows = _model(case, case.terms), []
    for beta in (0, *betas_of(case)):
        point = np.r_[beta, case.fields[1:, 0] * bool(beta)]
        values, log_z = model.at_first(model.uniform(point))
        densities = values[0].mean(axis=1)
        rows.append(dict(zip(model.names, densities, strict=True)))
        rows[-1]["entropy"] = point @ densities + log_z / model.sites
        rows[-1]["heat_capacity"] = point @ model.susceptibility(point) @ point
    found = {}
    for name, hottest in rows[0].items():
        values = np.array([row[name] for row in rows[1:]])
        found[name] = Answer(values, np.abs(values - hottest * (name in model.names)).max())
    return found


def _thermodynamics(case, sites=200):
    return _equation_of_state(replace(case, sites=sites, cyclic=True))


def _steady_state(case):
    """Nothing, if there are several."""
    model = _model(case, case.terms)
    hamiltonian, baths = sum(model.densities[0]).toarray(), _dissipator(case, model)
    units = np.eye(hamiltonian.size).reshape(-1, *hamiltonian.shape)
    flow = (-1j * (hamiltonian @ units - units @ hamiltonian) + baths(units)).reshape(
        len(units), -1
    )
    if "fermion" in case.site:  # no state mixes the parities
        odd = np.array([each.bit_count() % 2 for each in range(len(hamiltonian))])
        flow -= np.diag(np.not_equal.outer(odd, odd).ravel())
    _, sizes, rows = scipy.linalg.svd(flow.T)
    if sizes[-2] < 1e-9:
        return {}
    state = rows[-1].conj().reshape(hamiltonian.shape)
    found = {}
    for name, operators in _named(case, model).items():
        values, rest = _means(
            operators, [state / np.trace(state), np.eye(len(state)) / len(state)]
        ).real
        found[name] = Answer(values, np.abs(values - rest).max())
    return found


def _entropy_production(case):
    values = _model(case, case.terms).entropy_production(case.fields, case.times)
    return {"entropy_production": Answer(values, np.abs(values).max())}


Z = np.array([0.3, 1.0])


def _fluctuation_theorem(case):
    """The profile at the end is the mean of the first."""
    model = _model(case, case.terms)
    both = case.fields, model.uniform(case.fields.mean(axis=1))
    first, last = (
        model.generator(f) + model.gibbs(f)[1] * np.eye(len(model.spectrum[0])) for f in both
    )
    [u], exp = _propagators(model, case.times[-1:]), scipy.linalg.expm
    values = np.array(
        [np.trace(u.conj().T @ exp(1j * z * last) @ u @ exp(-(1 + 1j * z) * first)) for z in Z]
    )
    return dict.fromkeys(("forward", "backward"), Answer(values, np.abs(values).max()))
