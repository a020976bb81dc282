"""The runs behind the paper's figures, at the paper's parameters or at a small size."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import mpsltpq as lt

from .report import kept, paper_beta


@dataclass(frozen=True)
class PaperRuns:
    """Each run is computed when it is first asked for, and kept."""

    quick: bool

    @property
    def sites(self):
        return 10 if self.quick else 20

    @property
    def chain(self):
        return lt.models.dm_ising(self.sites, cyclic=True)

    def _kept(self, name, study, *arguments, **options):
        return kept(f"paper_{name}_{self.sites}", lambda: study(*arguments, **options))

    def _method(self, name):
        return {"dense": lt.Dense(), "mps": lt.MPS(), "ensemble": lt.Ensemble()}[name]

    def equation_of_state(self, name):
        betas = np.arange(0, 31, 5 if name == "mps" else 1) / 10
        options = {"method": self._method(name), "samples": 4 if name == "mps" else 2, "seed": 1}
        return self._kept(f"eos_{name}", lt.equation_of_state, self.chain, betas, **options)

    def relaxation(self, name):
        """With its entropy production. The dense vectors are unpaired, as in the paper."""
        times = np.arange(0, 8, 2.5) if name == "mps" else np.arange(0, 111, 2.5)
        samples = 64 if self.quick and name == "dense" else 4
        options = {"method": self._method(name), "samples": samples, "seed": 1}
        arguments = (self.chain, paper_beta(self.sites), times)
        return self._kept(f"relax_{name}", lt.entropy_production, *arguments, **options)

    def green_kubo(self, name, beta):
        stop = {"dense": 210, "mps": 6, "ensemble": 60}[name]
        # A plateau needs more of a bond than a profile does.
        method = (
            lt.Ensemble(max_bond=64 if self.quick else 96)
            if name == "ensemble"
            else self._method(name)
        )
        options = {"method": method, "samples": 2 if name == "mps" else 1, "seed": 1}
        arguments = (self.chain, beta, np.arange(stop + 1))
        return self._kept(f"green_kubo_{name}_{beta}", lt.green_kubo, *arguments, **options)

    def fluctuation_theorem(self, time):
        final = self.relaxation("dense")["matched_beta"].sel(time=time)
        z = [0, 1, 2] if time == 20 else [0]
        options = {"method": lt.Dense(), "samples": 16 if self.quick else 2, "seed": 1}
        arguments = (self.chain, paper_beta(self.sites), final, time, z)
        return self._kept(f"theorem_{time}", lt.fluctuation_theorem, *arguments, **options)

    def slopes(self, sites, time, seeds, samples=1):
        """Σ_F and Σ_B over `seed`, for the matched profile of a ring of any length."""

        def compute():
            chain, beta = lt.models.dm_ising(sites, cyclic=True), paper_beta(sites)
            method = lt.Ensemble(max_bond=32, companion=False)
            final = lt.entropy_production(chain, beta, [time], method=method)["matched_beta"][0]
            options = {"method": lt.Dense(), "samples": samples}
            runs = [
                lt.fluctuation_theorem(chain, beta, final, time, [0], seed=seed, **options)
                for seed in range(seeds)
            ]
            return xr.concat(runs, "seed", data_vars="all")

        return kept(f"paper_slopes_{sites}_{time}_{seeds}_{samples}", compute)
