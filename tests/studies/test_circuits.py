"""Circuits and counting statistics, against dense matrices and free fermions."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.stats import unitary_group

import mpsltpq as lt
from mpsltpq.cli.summary import summary
from mpsltpq.files.study_file import read_study
from mpsltpq.running.loop import execute
from tests.exact import ExactChain

ONE, SPIN = {"workers": 1}, {"spin": {"Sz": 1}}
SWAP, FLIP = np.eye(4)[[0, 2, 1, 3]], np.eye(2)[::-1]
# The fSim(0.4π, 0.8π) brickwork on 8 sites, by full matrices, after cycles 1 and 2, for each βμ.
TABLE = {
    0: [[0, 0.452254, 0, -0.161347], [0, 0.827171, 0, -0.221446]],
    1: [[0.417989, 0.374119, -0.124173, -0.086160], [0.763027, 0.705552, -0.170167, -0.153657]],
}


def bias(sites, height):
    return {"beta_potentials": {"spin": np.repeat([height, -height], sites // 2)}}


def as_matrix(sites, layers):
    """Of one cycle of an open circuit."""
    gates = [(n, gate) for layer in layers for n, gate in layer.items()]
    matrix = np.eye(2**sites)
    for n, gate in gates:
        matrix = gate @ matrix.reshape(2**n, len(gate), -1)
    return matrix.reshape(2**sites, -1)


def random_layers(sites):
    rng = np.random.default_rng(3)
    starts = [
        (4, range(0, sites - 1, 2)),
        (2, range(sites)),
        (4, range(1, sites - 1, 2)),
        (2, [0, 3]),
    ]
    return [{n: unitary_group.rvs(size, random_state=rng) for n in own} for size, own in starts]


@pytest.mark.slow
def test_a_circuits_correlations_are_those_of_dense_matrices_on_ten_sites():
    layers, spins = random_layers(10), ExactChain(10, {"Z": 1}).densities
    run = lt.correlations(
        lt.Circuit(10, layers), 0, [0, 1, 2], "Z", "Z", method=lt.Ensemble(companion=False), **ONE
    )
    cycle, moved = as_matrix(10, layers), spins[5].toarray() / 2**10
    for found in run["correlation"].values:
        np.testing.assert_allclose(
            found, [z.diagonal() @ moved.diagonal() for z in spins], atol=1e-9
        )
        moved = cycle @ moved @ cycle.conj().T


@pytest.mark.parametrize("method", [lt.MPS(), lt.Dense()])
def test_a_pure_state_takes_the_gates_in_order_and_goes_back(method):
    layers = random_layers(5)
    first = lt.prepare(lt.Circuit(5, layers), 0, method=method, seed=1)
    later = np.linalg.matrix_power(as_matrix(5, layers), 3) @ first.to_dense()
    np.testing.assert_allclose(first.evolve(3).to_dense(), later, atol=1e-9)
    np.testing.assert_allclose(first.evolve(3).evolve(-3).to_dense(), first.to_dense(), atol=1e-9)


@pytest.mark.slow
def test_the_self_dual_kicked_ising_chain_has_correlations_only_on_its_light_cone():
    def sizes(**angles):
        circuit, method = lt.models.kicked_ising(64, **angles), lt.Ensemble(max_bond=16)
        run = lt.correlations(circuit, 0, [4], "Y Z", "Y Z", method=method, **ONE)
        return np.abs(run["correlation"].values[0])

    assert sizes()[29:36].max() < 1e-10
    assert sizes().max() == pytest.approx(np.cos(1.2) ** 4, abs=1e-9)
    assert sizes(b=0.6)[29:36].max() > 1e-2


@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
@pytest.mark.parametrize("cyclic", [False, True])
def test_a_current_is_what_crosses_in_the_next_cycle_even_under_truncation(cyclic):
    circuit, method = lt.models.fsim_circuit(12, cyclic=cyclic), lt.Ensemble(max_bond=16)
    run = lt.relax(circuit, 0, range(6), method=method, **bias(12, 0.7), **ONE)
    flow = run["spin_current"].values[:-1]
    np.testing.assert_allclose(
        np.diff(run["spin"], axis=0), flow - np.roll(flow, -1, 1), atol=1e-10
    )
    assert not [name for name in run.data_vars if "energy" in name or name.startswith("current")]


def test_a_circuit_heats_the_chain_that_it_is_the_quench_of():
    terms, layers = {"Z Z": 1, "X": 0.7}, random_layers(5)
    run = lt.relax(
        lt.Chain(5, terms), 1, [0, 2], quench=lt.Circuit(5, layers), method=lt.Ensemble(), **ONE
    )
    exact, cycles = ExactChain(5, terms), np.linalg.matrix_power(as_matrix(5, layers), 2)
    energies, _ = exact.profiles(cycles @ exact.gibbs(1)[0] @ cycles.conj().T)
    np.testing.assert_allclose(run["energy"][1], energies, atol=2e-5)
    assert run["energy"][1].sum() > run["energy"][0].sum() + 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
def test_swaps_carry_the_spin_two_sites_in_a_cycle():
    """So the current's correlation per site is 4 × 1/4 at all times."""
    circuit, method = lt.Circuit(8, SWAP, cyclic=True, charges=SPIN), lt.Ensemble(max_bond=16)
    run = lt.green_kubo(circuit, 0, range(4), method=method, **ONE)
    np.testing.assert_allclose(run["diffusivity"], 4 * run["time"], rtol=2e-3)
    found = lt.transport(circuit, 0, method=method, accuracy=0.1, **ONE)
    assert found["regime"].values.tolist() == ["ballistic"] and "diffusivity" not in found
    assert found["spin_drude_weight"] == pytest.approx(1, abs=1e-3)
    for each in (run, found):
        assert "spin" in summary(each)
        (lt.plot.green_kubo if each is run else lt.plot.transport)(each)
    plt.close("all")


@pytest.mark.parametrize("height", TABLE)
def test_a_density_operator_meets_the_table_of_cumulants(height):
    run = lt.counting(lt.models.fsim_circuit(8), 0, [1, 2], "spin", **bias(8, height), **ONE)
    errors = np.abs(run["cumulant"].values - TABLE[height])
    assert np.all(errors < np.minimum(run["cumulant_uncertainty"] + 1e-6, 1e-3))
    _, variance, third, fourth = TABLE[height][1]
    assert run["skewness"][1] == pytest.approx(third / variance**1.5, abs=1e-3)
    assert run["kurtosis"][1] == pytest.approx(fourth / variance**2, abs=2e-3)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    "method, samples", [(lt.Dense(), 64), (lt.MPS(max_bond=16, initial_bond=16), 12)]
)
def test_random_states_meet_the_table_of_cumulants(method, samples):
    options = {"method": method, "samples": samples, "seed": 1} | bias(8, 1) | ONE
    run = lt.counting(lt.models.fsim_circuit(8), 0, [1, 2], "spin", **options)
    assert np.all(np.abs(run["cumulant"].values - TABLE[1]) < 3 * run["cumulant_uncertainty"])
    assert run["cumulant_uncertainty"].max() < 0.06


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", [lt.Ensemble(max_bond=32), lt.MPS(), lt.Dense()])
def test_a_domain_wall_of_free_fermions_has_binomial_statistics(method):
    """Each mode crosses by itself, with a chance from a singular value of a block of exp(−iht)."""
    energies, modes = np.linalg.eigh((np.eye(8, k=1) + np.eye(8, k=-1)) / 2)
    p = np.linalg.svd((modes * np.exp(-1.5j * energies) @ modes.T)[4:, :4], compute_uv=False) ** 2
    v = p * (1 - p)
    job = lt.models.xxz(8, delta=0), lt.states.domain_wall(8), [1.5], "spin"
    run = lt.counting(*job, z=[0.7], method=method, **ONE)
    exact = np.sum([p, v, v * (1 - 2 * p), v * (1 - 6 * v)], axis=1)
    errors = np.abs(run["cumulant"].values[0] - exact)
    assert np.all(errors < np.minimum(2 * run["cumulant_uncertainty"][0] + 1e-7, 2e-3))
    assert run["generating_function"].item() == pytest.approx(
        np.prod(1 + p * np.expm1(0.7)), rel=3e-4
    )


@pytest.mark.slow
def test_the_mean_is_the_integrated_current_and_the_exchange_theorem_holds():
    chain, times, method = (
        lt.models.xxz(12, delta=1.5),
        np.linspace(0, 2, 9),
        lt.Ensemble(max_bond=24),
    )
    options = {"method": method} | bias(12, 0.4) | ONE
    run = lt.counting(chain, 0, [2], "spin", order=1, z=[-0.8, 0.8], **options)
    crossed = simpson(lt.relax(chain, 0, times, **options)["spin_current"][:, 6], x=times)
    assert run["cumulant"].item() == pytest.approx(crossed, abs=2e-4)
    back, forth = run["generating_function"].values[0]
    assert back == pytest.approx(1, abs=1e-4) and forth > 1.1


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
@pytest.mark.parametrize("study", ['study = "counting"\ncharge = "spin"\nz = [1]', ""])
def test_a_study_file_of_a_circuit_is_run_saved_merged_and_drawn(study, tmp_path):
    text = f"""{study}
        beta = 0
        times = [0, 1, 2]
        samples = 4
        method = "dense"
        beta_potentials.spin = [1, 1, -1, -1]
        [circuit]
        sites = 4
        charges.spin.Sz = 1
        gates = [{{0 = {SWAP.tolist()}}}, {{1 = {SWAP.tolist()}, 3 = [[1, 0], [0, {{imag = 1}}]]}}]
    """
    (tmp_path / "s.toml").write_text(text)
    whole, *shards = (
        execute(read_study(tmp_path / "s.toml", seed=1, workers=1, shard=s))
        for s in (None, "1/2", "2/2")
    )
    lt.save(lt.merge(shards), tmp_path / "merged.nc")
    merged, name = lt.load(tmp_path / "merged.nc"), "cumulant" if study else "spin"
    np.testing.assert_allclose(merged[name], whole[name], atol=1e-9)
    assert "Circuit(4, <2 layers>" in summary(merged)
    assert (lt.plot.counting if study else lt.plot.relaxation)(merged)[0].lines
    plt.close("all")


def test_counting_goes_on_from_its_checkpoint(tmp_path, begun):
    job, options = (
        (lt.models.fsim_circuit(6), 0),
        {"order": 2, "checkpoint": lt.Checkpoint(tmp_path, keep_states=True)} | ONE,
    )
    lt.counting(*job, [1], "spin", **options)
    begun.clear()
    resumed = lt.counting(*job, [1, 3], "spin", **options)
    assert not begun
    fresh = lt.counting(*job, [1, 3], "spin", order=2, **ONE)
    np.testing.assert_allclose(resumed["cumulant"], fresh["cumulant"], atol=1e-12)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda c: lt.Circuit(4, 1.01 * SWAP), "is not unitary"),
        (lambda c: lt.Circuit(4, FLIP), "has size 2, but on spin-1/2 sites it must have size 4"),
        (lambda c: lt.Circuit(4, [{0: np.eye(8)}]), "site 0 of layer 0 has size 8"),
        (lambda c: lt.Circuit(4, [{}, {0: SWAP, 1: FLIP}]), "site 1 of layer 1 overlaps that on"),
        (lambda c: lt.Circuit(4, [{3: SWAP}]), "runs off the end"),
        (lambda c: lt.Circuit(4, [{2: FLIP}], charges=SPIN), "does not conserve the charge 'spin'"),
        (lambda c: lt.Circuit(5, SWAP, cyclic=True), "an even number of sites"),
        (lambda c: lt.Circuit(4, [{0: FLIP}], site="fermion"), "changes the parity"),
        (lambda c: lt.relax(c, 0, [0, 1.5]), "holds 1.5, but a circuit's time counts whole"),
        (lambda c: lt.prepare(c, 0).evolve(0.5), "counts whole cycles"),
        (lambda c: lt.relax(lt.models.xxz(4), 1, [0.5], quench=c), "counts whole cycles"),
        (lambda c: lt.relax(c, 1, [1]), "beta must be 0"),
        (lambda c: lt.relax(c, 0, [1], drive=lt.Drive({"X": 1}, np.cos)), "takes no drive"),
        (lambda c: lt.relax(lt.models.kicked_ising(4), 0, [1]), "Give observables"),
        (lambda c: lt.equation_of_state(c, [0]), "needs an energy"),
        (lambda c: lt.correlations(c, 0, [1], "energy", "Z"), "a circuit has no energy"),
        (lambda c: lt.counting(lt.models.xxz(4), 0, [1], "energy"), "the energy is none"),
        (lambda c: lt.counting(c, 0, [1], "spun"), "Did you mean 'spin'"),
        (lambda c: lt.counting(c, 0, [1], "spin", cut=4), "cut must be at most 3"),
        (lambda c: lt.counting(c, 0, [1], "spin", order=5), "order must be at most 4"),
        (lambda c: lt.counting(c, 0, [1], "spin", z=[100]), "from -16 to 16"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(lt.InputError, match=message):
        call(lt.models.fsim_circuit(4))


@pytest.mark.parametrize("study", [lt.relax, lambda *job: lt.counting(*job, "spin")])
def test_a_cycle_too_deep_for_its_currents_is_refused_before_any_work(study, begun):
    swap = np.eye(4)[[0, 2, 1, 3]]
    layers = [{n: swap} for n in range(3)]
    with pytest.raises(lt.InputError, match="too many layers"):
        study(lt.Circuit(3, layers, cyclic=True, charges={"spin": {"Sz": 1}}), 0, [1])
    assert not begun


def test_a_gate_that_was_rounded_to_single_precision_keeps_its_charge():
    turn = np.kron(*[np.array([[1, 1], [1, -1]], np.complex64) / np.float32(2**0.5)] * 2)
    rounded = turn @ (turn @ np.eye(4, dtype=np.complex64)[[0, 2, 1, 3]] @ turn) @ turn
    rounded[0, 1] += 3e-8
    circuit = lt.Circuit(4, rounded, charges={"spin": {"Sz": 1}})
    spins = lt.prepare(circuit, lt.states.product([0, 1, 1, 1])).evolve(1).density("spin")
    np.testing.assert_allclose(spins, [-0.5, -0.5, 0.5, -0.5], atol=1e-6)


def distribution(theta, phi, levels, cycles):
    """After each cycle of an fSim brickwork: the spin that has crossed, and each one's chance."""
    gate, sites = np.diag([1, np.cos(theta), np.cos(theta), np.exp(-1j * phi)]), len(levels)
    gate[1, 2] = gate[2, 1] = -1j * np.sin(theta)
    psi, chances = np.zeros([2] * sites, complex), []
    psi[tuple(levels)] = 1
    for _ in range(cycles):
        for n in [*range(0, sites - 1, 2), *range(1, sites - 1, 2)]:
            psi = gate @ psi.reshape(2**n, 4, -1)
        chances.append(np.abs(psi.ravel()) ** 2)
    crossed = sum(levels[sites // 2 :]) - np.indices([2] * sites)[sites // 2 :].sum(0).ravel()
    return lt.Circuit(sites, gate, charges={"spin": {"Sz": 1}}), crossed, np.array(chances)


@pytest.mark.parametrize("method", [lt.MPS(), lt.Ensemble(max_bond=256)], ids=repr)
def test_rare_branches_carry_the_generating_function_at_large_z(method):
    levels, z = [0] * 4 + [1] * 4, [-6, 7]
    circuit, crossed, chances = distribution(1.2, 2.2, levels, 6)
    run = lt.counting(
        circuit, lt.states.product(levels), [6], "spin", order=1, z=z, method=method, workers=1
    )
    exact = chances[-1] @ np.exp(np.outer(crossed, z))
    np.testing.assert_allclose(run["generating_function"][0], exact, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(("theta", "phi"), [(0.4 * np.pi, 0.8 * np.pi), (0.7, 1), (1, 0.3)])
def test_the_uncertainty_of_every_cumulant_covers_its_finite_differences(theta, phi):
    levels = [0] * 5 + [1] * 5
    circuit, crossed, chances = distribution(theta, phi, levels, 12)
    run = lt.counting(circuit, lt.states.product(levels), range(1, 13), "spin", workers=1)
    mean = chances @ crossed
    m2, m3, m4 = (np.sum(chances * (crossed - mean[:, None]) ** k, axis=1) for k in (2, 3, 4))
    gaps = abs(run["cumulant"] - np.transpose([mean, m2, m3, m4 - 3 * m2**2]))
    assert (gaps / run["cumulant_uncertainty"]).max() < 3 and gaps.max() < 0.01
