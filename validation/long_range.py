"""Long-range chains: against full diagonalisation, free fermions and dense vectors."""

import time

import matplotlib.pyplot as plt
import numpy as np

import mpsltpq as lt
from mpsltpq.uncertainty.variables import computed
from tests.exact import pair_matrix
from validation.exact_answers import Diagonalised, DistantHopping
from validation.report import check, kept, main, note, save_figure

POWERS, ION_METHOD = (1.1, 1.5, 3), lt.Ensemble(max_bond=48, dt=0.75)
NAMES = ("energy", "spin", "current", "spin_current")


def _compare(run, name, exact, label):
    errors, stated = np.abs(computed(run, name).values - exact), run[f"{name}_uncertainty"].values
    share = np.mean(errors <= 2 * stated + 1e-9)
    finding = f"largest error {errors.max():.1e}, largest ± {stated.max():.1e}, {share:.0%} covered"
    check(errors.max() <= 3 * stated.max(), f"{label}, {name}: {finding}")


def diagonalised():
    """Every method on 10 sites, at four powers and with a random matrix."""
    sites, times = 10, [0, 1, 3]
    matrix = np.triu(np.random.default_rng(1).normal(size=(sites, sites)), 1) / 3
    couplings = {p: {"strength": 1, "power": p} for p in (*POWERS, 6)} | {
        "random": {"pairs": matrix}
    }
    fields = np.array([np.repeat([0.5, 2], sites // 2), np.linspace(-0.5, 0.5, sites)])
    methods = {
        lt.Dense(): {"samples": 100, "seed": 1},
        lt.MPS(max_bond=32, initial_bond=32): {"samples": 8, "seed": 1},
        lt.Ensemble(max_bond=56): {},
    }
    for label, coupling in couplings.items():
        terms, charges = dict.fromkeys(["Sx Sx", "Sy Sy"], coupling), {"spin": {"Sz": 1}}
        chain = lt.Chain(sites, terms, charges=charges)
        exact = Diagonalised(sites, terms, False, charges=charges)
        history = exact.history(fields, times)[0].reshape(len(times), 4, sites).swapaxes(0, 1)
        spins, steps = exact.densities[1], map(exact.chain.propagator, times)
        moved = [u @ spins[sites // 2] @ u.conj().T / 2**sites for u in steps]
        correlation = [[spin.multiply(each.T).sum() for spin in spins] for each in moved]
        for method, options in methods.items():
            where, options = f"{label}, {type(method).__name__}", options | {"method": method}
            run = lt.relax(chain, fields[0], times, beta_potentials={"spin": -fields[1]}, **options)
            for name, values in zip(NAMES, history, strict=True):
                _compare(run, name, values, where)
            run = lt.correlations(chain, 0, times, "Sz", "Sz", **options)
            _compare(run, "correlation", np.array(correlation), where)


def fermions():
    """Fermions that hop as 1/r^1.5 on 64 sites, from a step in βμ, to time 10."""
    sites, times, law = 64, np.linspace(0, 10, 6), {"strength": -0.5, "power": 1.5}
    terms = {"cdag c": law, "c cdag": law | {"strength": 0.5}}
    chain = lt.Chain(sites, terms, site="fermion", charges={"particles": {"n": 1}})
    step = np.repeat([0.1, -0.1], sites // 2)
    run = kept(
        "long_range_fermions",
        lambda: lt.relax(
            chain, 0, times, beta_potentials={"particles": step}, method=lt.Ensemble()
        ),
    )
    exact = DistantHopping(pair_matrix(law, sites)).history(np.array([0 * step, -step]), times)[0]
    for name, values, level in (
        ("particles", exact[:, 0, 1], 0.5),
        ("particles_current", exact[:, 1, 1], 0),
        ("current", exact[:, 1, 0], 0),
    ):
        signal, error = np.abs(values - level).max(), np.abs(run[name].values - values).max()
        stated = run[f"{name}_uncertainty"].max().item() / signal
        finding = f"{name} is within {error / signal:.2%} of its signal, with a ± of {stated:.2%}"
        check(error < 0.02 * signal, finding)
    note(f"trusted up to time {run['time'][run['trusted']].max().item():g}")


def _autocorrelation(sites, power, last, **options):
    def compute():
        began, chain = time.perf_counter(), lt.models.ion_chain(sites, power=power)
        run = lt.correlations(chain, 0, np.arange(0, last + 1, 1.5), "Sz", "Sz", **options)
        return run.assign_attrs(seconds=time.perf_counter() - began)

    run = kept(f"ions_{sites}_{power}_{type(options['method']).__name__}", compute)
    return run.sel(site=sites // 2)


def vectors():
    """The middle spin's autocorrelation on 20 sites, by dense vectors."""
    return {p: _autocorrelation(20, p, 6, method=lt.Dense(), samples=2, seed=1) for p in POWERS}


def twenty():
    """The same by Ensemble, against those vectors."""
    for power, dense in vectors().items():
        run = _autocorrelation(20, power, 6, method=ION_METHOD)
        _compare(run, "correlation", dense["correlation"].values, f"power {power}")


def _exponent(times, values):
    """And the error of the fit. It rings with a period of about two readings, which is averaged."""
    smooth, middles = np.convolve(values, [0.25, 0.5, 0.25], "valid"), times[1:-1]
    late = middles >= 6
    (slope, _), covariance = np.polyfit(np.log(middles[late]), np.log(smooth[late]), 1, cov=True)
    return -slope, (3 * covariance[0, 0]) ** 0.5  # three neighbours share their readings


def ions():
    """The same on 51 sites, beside the predicted exponents."""
    short = vectors()
    for power in POWERS:
        run = _autocorrelation(51, power, 24, method=ION_METHOD)
        times, values = run["time"].values, run["correlation"].values.real
        stated, late = run["correlation_uncertainty"].values, run["time"].values >= 6
        exponent, scatter = _exponent(times, values)
        shifted = _exponent(times, values + run["correlation_truncation_shift"].values.real)[0]
        predicted = 1 / min(2 * power - 1, 2)
        note(
            f"power {power}: exponent {exponent:.2f} ± {np.hypot(scatter, shifted - exponent):.2f} "
            f"from time 6 on, predicted {predicted:.2f}; "
            f"{values[-1]:.4f} ± {stated[-1]:.4f} at the end; "
            f"trusted to {times[run['trusted'].values].max():g}; {run.attrs['seconds']:.0f} s"
        )
        dense = short[power]
        gaps = values[: dense.sizes["time"]] - dense["correlation"].values.real
        note(f"less 20 sites, at times {dense['time'].values}: {gaps.round(4)}")
        plt.errorbar(times[1:], values[1:], stated[1:], label=f"power {power}, 51 sites")
        plt.plot(dense["time"][1:], dense["correlation"].real[1:], "k.")
        plt.plot(times[late], values[-1] * (times[late] / times[-1]) ** -predicted, "k:")
    plt.gca().set(xscale="log", yscale="log", xlabel="time $t$", ylabel="$⟨S^z(t) S^z⟩$")
    plt.xticks([1.5, 3, 6, 12, 24], ["1.5", "3", "6", "12", "24"])
    plt.xticks([], minor=True)
    plt.legend(title="dots: 20 sites; dotted: predicted")
    plt.tight_layout()
    save_figure("ions")


if __name__ == "__main__":
    main(diagonalised, fermions, twenty, ions)
