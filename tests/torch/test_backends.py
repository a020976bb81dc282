"""Cooling, real time and readings in PyTorch, on the CPU."""

import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import mpsltpq as lt
from mpsltpq.methods import tebd
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve.solvers import solver_for
from mpsltpq.running.state import inner_state
from mpsltpq.tensor.backends import Backend
from mpsltpq.tensor.linalg import svd

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
CHAIN, BETA, SPIN = lt.models.dm_ising(7), np.linspace(0.3, 1, 7), lt.models.xxz(7)
PURE = lt.MPS(max_bond=6, initial_bond=4, companion=False)
MIXED = lt.Ensemble(max_bond=24, companion=False)
SAMPLES, BATH = (
    {"samples": 4, "seed": 1},
    [lt.Bath(0, {"S+": 1}), lt.Bath(-1, {"S-": 1, "S+": 0.3})],
)
DRIVE = lt.Drive({"X": 1}, {"shape": "cosine", "height": 0.3, "frequency": 2})
RING = lt.models.dm_ising(8, cyclic=True)
STUDIES = {
    "pure": (lt.relax, (CHAIN, BETA, [1, 2]), PURE, {"paired": False}),
    "single": (lt.relax, (CHAIN, BETA, [1]), replace(PURE, precision="single"), {"paired": False}),
    "mixed": (lt.relax, (CHAIN, BETA, [1, 2]), MIXED, {}),
    "protocol": (lt.relax, (CHAIN, BETA, [0.5]), MIXED, {"drive": DRIVE, "baths": BATH}),
    "correlations": (lt.correlations, (CHAIN, 0.5, [1], "Z", "Z"), MIXED, {}),
    "green_kubo": (lt.green_kubo, (RING, 0.5, [1]), MIXED, {}),
    "equation_of_state": (lt.equation_of_state, (CHAIN, [0.5]), MIXED, {}),
    "entropy": (lt.entropy_production, (lt.models.dm_ising(4), BETA[:4], [1]), MIXED, {}),
    "theorem": (lt.fluctuation_theorem, (lt.models.dm_ising(4), BETA[:4], 0.5, 1, [0.3]), PURE, {}),
    "counting": (lt.counting, (lt.models.fsim_circuit(6), 0, [2], "spin"), MIXED, {"order": 2}),
    "pure counting": (lt.counting, (SPIN, lt.states.neel(7), [1], "spin"), PURE, {"order": 2}),
    "steady_state": (lt.steady_state, (lt.models.xxz(3), BATH), MIXED, {"max_time": 5}),
}


@pytest.fixture
def updates(monkeypatch):
    """The bonds that PyTorch has updated."""
    seen, update = [], tebd.update_bond

    def recorded(mps, i, *how):
        seen.extend([i] if mps.is_on_device else [])
        return update(mps, i, *how)

    monkeypatch.setattr(tebd, "update_bond", recorded)
    return seen


@pytest.fixture
def same_kernel(monkeypatch):
    """The compiled kernels choose other states to keep, which shows at bonds this small."""
    monkeypatch.setattr("mpsltpq.running.resolve.solvers.can_compile", lambda: False)


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_gives_numpys_answer(name, updates, same_kernel):
    study, arguments, method, keywords = STUDIES[name]
    runs = [
        study(*arguments, method=replace(method, backend=each), workers=1, **SAMPLES, **keywords)
        for each in ("numpy", "torch")
    ]
    main = study.declaration.main
    assert updates
    assert type(runs[1][main].data) is np.ndarray
    scale = np.abs(runs[0][main]).max().item()
    np.testing.assert_allclose(runs[1][main], runs[0][main], rtol=0, atol=1e-5 * scale)


@pytest.mark.slow
def test_transport_gives_numpys_answer():
    method = lt.Ensemble(max_bond=16, backend="torch")
    run = lt.transport(
        lt.Chain(4, {"Z Z": 1, "X": 1}), 0, method=method, time_limit=1e-3, workers=1
    )
    assert run["drude_weight"].item() == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("first, second", [("numpy", "torch"), ("torch", "numpy")])
@pytest.mark.parametrize("method", [PURE, MIXED])
def test_a_run_goes_on_from_the_checkpoint_of_the_other_backend(
    first, second, method, tmp_path, begun, same_kernel
):
    options = {"checkpoint": lt.Checkpoint(tmp_path, keep_states=True), "workers": 1}
    fixed = {"samples": 2, "seed": 1, "paired": False}
    lt.relax(CHAIN, BETA, [1], method=replace(method, backend=first), **fixed, **options)
    begun.clear()
    run = lt.relax(CHAIN, BETA, [1, 2], method=replace(method, backend=second), **fixed, **options)
    assert not begun
    fresh = lt.relax(CHAIN, BETA, [1, 2], method=method, workers=1, **fixed)
    np.testing.assert_allclose(run["energy"], fresh["energy"], atol=1e-4)


class Transfers(TorchFunctionMode):
    """Lists the size of whatever is read from a tensor."""

    READERS = (
        "cpu",
        "item",
        "tolist",
        "__bool__",
        "__float__",
        "__int__",
        "__index__",
        "__array__",
    )

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if getattr(function, "__name__", "") in self.READERS:
            self.sizes.append(arguments[0].numel())
        return function(*arguments, **keywords or {})


@pytest.mark.parametrize("method", [lt.MPS(max_bond=40, initial_bond=16), lt.Ensemble(max_bond=16)])
def test_an_update_reads_only_a_few_scalars_from_the_device(method, updates):
    state = lt.prepare(lt.models.dm_ising(16), 1, method=replace(method, backend="torch"), seed=1)
    updates.clear()
    with Transfers() as transfers:
        later = inner_state(state).evolved(1).evolved(1)
    assert all(isinstance(tensor, torch.Tensor) for tensor in later.evolving.mps.tensors)
    assert len(updates) <= len(transfers.sizes) <= 20 * len(updates)
    assert max(transfers.sizes) == 1


def test_a_reading_takes_only_the_density_matrices_of_a_few_sites_from_the_device():
    chain, method = lt.models.dm_ising(16), lt.MPS(max_bond=40, initial_bond=16, backend="torch")
    later = inner_state(lt.prepare(chain, 1, method=method, seed=1)).evolved(1)
    with Transfers() as transfers:
        profiles = later.profiles
    assert max(transfers.sizes) == 8**2
    plain = lt.prepare(chain, 1, method=replace(method, backend="numpy"), seed=1).evolve(1)
    np.testing.assert_allclose(profiles, inner_state(plain).profiles, atol=1e-4)


def test_what_is_missing_is_named_before_any_work(monkeypatch, begun):
    for keywords, message in [
        ({"backend": "troch"}, "Did you mean 'torch'"),
        ({"device": "cuda"}, "NumPy has no device 'cuda'"),
        ({"backend": "torch", "device": "cuda:99"}, "torch cannot use device='cuda:99'"),
        ({"backend": "torch", "symmetric": True}, "for NumPy alone"),
    ]:
        with pytest.raises(lt.InputError, match=message):
            lt.relax(SPIN, 1, [1], method=lt.MPS(**keywords))
    with pytest.raises(lt.InputError, match="takes no long-range terms"):
        lt.relax(lt.models.ion_chain(5), 1, [1], method=lt.MPS(backend="torch"))
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(lt.InputError, match="which is not installed"):
        lt.relax(CHAIN, 1, [1], method=lt.Ensemble(backend="torch"))
    assert not begun


ON_TORCH = replace(PURE, backend="torch")


def solver_with(method):
    return solver_for(method, system_of(CHAIN))


def test_workers_get_the_default_device_of_the_caller():
    with torch.device("meta"):
        solver = solver_with(ON_TORCH)
    assert pickle.loads(pickle.dumps(solver)).backend.put(np.ones(1), complex).device.type == "meta"


def test_the_caller_of_an_executor_leaves_the_device_alone(monkeypatch):
    threads, put = set(), Backend.put

    def recorded(*arguments):
        threads.add(threading.current_thread())
        return put(*arguments)

    monkeypatch.setattr(Backend, "put", recorded)
    with ThreadPoolExecutor(1) as executor:
        lt.relax(CHAIN, BETA, [1], method=ON_TORCH, executor=executor, **SAMPLES)
    assert threads
    assert threading.current_thread() not in threads


@pytest.fixture
def small_gpu(monkeypatch):
    """The CPU under the name of a GPU of 8 MiB."""
    put = Backend.put
    monkeypatch.setattr(Backend, "put", lambda _, *rest: put(Backend("torch", "cpu"), *rest))
    properties = SimpleNamespace(total_memory=2**23)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    return replace(ON_TORCH, device="cuda")


def test_one_process_serves_a_gpu_by_default(small_gpu, updates):
    lt.relax(CHAIN, BETA, [1], method=small_gpu, **SAMPLES)
    assert updates  # which no worker could have recorded


def test_a_run_that_outgrows_a_gpu_is_refused(small_gpu, begun):
    with pytest.raises(lt.InputError, match="the device 'cuda' has 8 MiB"):
        lt.relax(lt.models.dm_ising(40), 1, [1], method=replace(small_gpu, max_bond=128))
    assert not begun


def test_cuda_is_asked_for_its_accurate_svd():
    asked = []

    class OnCuda(torch.Tensor):
        is_cuda = True

        @classmethod
        def __torch_function__(cls, function, types, arguments=(), keywords=None):
            if function is torch.linalg.svd:
                asked.append(keywords.pop("driver"))
            return super().__torch_function__(function, types, arguments, keywords)

    OnCuda.__module__ = "torch"  # by which autoray finds the library
    svd(torch.eye(2).as_subclass(OnCuda))
    assert asked == ["gesvd"]
