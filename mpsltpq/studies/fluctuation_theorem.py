"""The generating functions of entropy production, forwards and backwards."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import MOST_TIMES, numbers, real_number
from ..errors import InputError, warn_inaccurate
from ..methods.base import Method, PureState
from ..model.chain import Chain
from ..sampling.jackknife import Estimate, combine, effective_samples, log_mean, weighted_mean
from ..sampling.record import Plan, attributes
from ..sampling.variables import with_error
from ..sampling.workers import DEFAULT_SAMPLES, Sampling
from .inputs import checked_beta, solver_for
from .trust import warn_of_few_samples

if TYPE_CHECKING:
    import xarray as xr

# Times the largest β × size of h(n): the z at which the slopes are taken, on both sides of 0.
_SLOPE_STEP = 0.01


def fluctuation_theorem(
    chain: Chain,
    beta: ArrayLike,
    final_beta: ArrayLike,
    time: float,
    z: ArrayLike,
    *,
    method: Method | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Compare G_F(z) with G_B(i−z), with `MPS` or `Dense`. The keywords are those of `relax`.

    With S = K + log Z and U = exp(−iHt), G_F(z) = ⟨U† exp(izS_t) U exp(−izS_0)⟩ in the state of
    `beta`, and G_B(u) = ⟨U exp(iuS_0) U† exp(−iuS_t)⟩ in the state of `final_beta`. Under a full
    trace the two are equal.

    Args:
        final_beta: The profile of S_t, such as `matched_beta` from `entropy_production`.
        time: The time between the two profiles.
        z: Real values. Each costs two evolutions for each sample.

    Returns:
        `forward` and `backward`, complex, over `z`. `forward_entropy_production` and
        `backward_entropy_production` are their slopes, Im dG/dz at 0. Each has its `_error`.
    """
    sampling = Sampling.checked(solver_for(chain, method), samples, seed, workers, progress)
    return plan_fluctuation_theorem(sampling, beta, final_beta, time, z).run()


class Protocol(NamedTuple):
    beta: Array
    final_beta: Array
    time: float


def plan_fluctuation_theorem(
    sampling: Sampling, beta: object, final_beta: object, time: object, z: object
) -> Plan:
    solver = sampling.solver
    if not solver.sampled:
        raise InputError("fluctuation_theorem needs pure states. Use method=MPS() or Dense().")
    profiles = checked_beta(solver, beta), checked_beta(solver, final_beta, "final_beta")
    protocol, values = (
        Protocol(*profiles, real_number("time", time)),
        np.atleast_1d(numbers("z", z)),
    )
    if not 0 < len(values) <= MOST_TIMES:
        raise InputError(f"z must hold from 1 to {MOST_TIMES:,} values.")
    solver.require_reachable("time", protocol.time)
    solver.require_reachable("z × beta", values * np.abs(profiles).max())
    attrs = attributes("fluctuation_theorem", sampling, **protocol._asdict(), z=values)
    return Plan(attrs, lambda: _generate(sampling, protocol, values).assign_attrs(attrs))


class Amplitudes(NamedTuple):
    """Logs of one sample's unnormalised amplitudes, with K in place of S."""

    forward: complex
    backward: complex
    log_z: float
    final_log_z: float
    truncation_error: float


def amplitudes(start: PureState, protocol: Protocol, z: Array) -> Iterator[Amplitudes]:
    """For each z, from a random state r.

    forward  = ⟨U e^(−K_0/2) r| e^(izK_t) U e^(−izK_0) e^(−K_0/2) r⟩
    backward = ⟨e^(−K_0/2) U† e^(−K_t/2) r| e^(−K_0/2) e^(−izK_0) U† e^(izK_t) e^(+K_t/2) r⟩
    """
    beta, final_beta, time = protocol
    first, last, heated = (start._cooled(b) for b in (beta, final_beta, -final_beta))
    forward_bra, backward_bra = first.evolve(time), last.evolve(-time)._cooled(beta)
    for value in z:
        forward = first._rotated(value * beta).evolve(time)._rotated(-value * final_beta)
        backward = heated._rotated(-value * final_beta).evolve(-time)._rotated(value * beta)
        backward = backward._cooled(beta)
        yield Amplitudes(
            forward_bra._log_overlap(forward) + first.log_z,
            backward_bra._log_overlap(backward) + (backward_bra.log_z + backward.log_z) / 2,
            first.log_z,
            last.log_z,
            max(s.truncation_error for s in (forward_bra, backward_bra, forward, backward)),
        )


def generating_functions(samples: Array, z: Array) -> tuple[Estimate, Estimate]:
    """G_F(z) and G_B(i−z), from `Amplitudes` over (sample, z). Both are (Z_t/Z_0)^(iz) ⟨…⟩/Z_0."""
    log_z, final_log_z = (log_mean(samples[:, 0, field].real) for field in (2, 3))

    def normalised(amplitude: Array, first: Array, last: Array) -> Array:
        return np.exp(amplitude + 1j * z * (last - first) - first)

    forward, backward = (log_mean(samples[:, :, field]) for field in (0, 1))
    return combine(normalised, forward, log_z, final_log_z), combine(
        normalised, backward, log_z, final_log_z
    )


def _sample(sampling: Sampling, protocol: Protocol, z: Array, sample: int) -> Iterator[Amplitudes]:
    start = sampling.start(sample)
    assert isinstance(start, PureState)
    return amplitudes(start, protocol, z)


def _generate(sampling: Sampling, protocol: Protocol, z: Array) -> "xr.Dataset":
    import xarray as xr

    solver = sampling.solver
    # Entropy production can be as large as Σ |β| × size, and its phase must stay small.
    reach = np.abs(protocol[:2]).max() + np.abs(protocol.beta - protocol.final_beta).sum()
    step = _SLOPE_STEP / max(1, reach * solver.energy.site_sizes.max())
    wanted = np.r_[z, -step, step]
    task = partial(_sample, sampling, protocol, wanted)
    samples = np.array(sampling.run("fluctuation theorem", task, len(wanted)))
    weights = samples[:, 0, 2].real
    variables: dict[str, Any] = {}
    for field, (name, function) in enumerate(
        zip(("forward", "backward"), generating_functions(samples, wanted), strict=True)
    ):
        slope = combine(lambda g: (g[-1] - g[-2]).imag / (2 * step), function)
        variables |= with_error(name, ("z",), combine(lambda g: g[:-2], function), True)
        variables |= with_error(f"{name}_entropy_production", (), slope, True)
        variables[f"sample_log_{name}"] = (("sample", "z"), samples[:, :-2, field])
    error = float(weighted_mean(samples[:, :, 4].real.max(axis=1), weights).value)
    variables |= {
        "truncation_error": error,
        "trusted": error <= solver.allowed_error,
        "sample_log_z": ("sample", weights),
        "sample_final_log_z": ("sample", samples[:, 0, 3].real),
    }
    if not variables["trusted"]:
        warn_inaccurate(
            f"The result can be trusted only at an earlier time: truncation_error is {error:.2g}, "
            f"above the allowed {solver.allowed_error:.2g}. Raise max_bond, or lower time or z."
        )
    warn_of_few_samples(effective_samples(weights), sampling.count)
    return xr.Dataset(variables, {"z": z}, {"effective_samples": effective_samples(weights)})
