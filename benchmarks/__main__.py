"""Speed and memory, beside TeNPy, quimb and SciPy. Run it with nothing else going.

python -m benchmarks [PART ...]
"""

import sys
import warnings

from threadpoolctl import threadpool_info

from mpsltpq.tensor.threads import using_cores

from .charges import charged_job, charged_memory, charged_step
from .dense import dense
from .ensemble import ensemble, purification
from .job import job, tight_job
from .long_range import ions, long_range_scaling
from .memory import memory
from .release import first_run, hard_chains, last_release, workers
from .settings import defaults, order, precision, small_bonds, uncertainty
from .spectrum import spectrum
from .step import all_pairs, step, torch_step
from .stiff import atoms_with_decay, conserved_field, pulse
from .thermodynamics import thermodynamics
from .transport import transport, transport_by_a_kick

PEERS = (
    step,
    job,
    tight_job,
    ensemble,
    purification,
    spectrum,
    thermodynamics,
    dense,
    charged_step,
    charged_memory,
    charged_job,
    ions,
    atoms_with_decay,
)
OWN = (
    last_release,
    hard_chains,
    workers,
    first_run,
    conserved_field,
    pulse,
    defaults,
    order,
    precision,
    uncertainty,
    small_bonds,
    memory,
    long_range_scaling,
    torch_step,
    all_pairs,
)
TRANSPORT = transport, transport_by_a_kick
PARTS = {part.__name__: part for part in (*PEERS, *OWN, *TRANSPORT)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no part {min(unknown)!r}. Choose from {', '.join(PARTS)}.")
    # Runs are held against a reference here, so no warning of accuracy is needed.
    warnings.simplefilter("ignore")
    libraries = (each for each in threadpool_info() if each["user_api"] == "blas")
    print(
        "BLAS:",
        *(f"{e['internal_api']} {e['version']} {e.get('architecture', '')}" for e in libraries),
    )
    for name in sys.argv[1:] or PARTS:
        print(f"\n== {name}: {PARTS[name].__doc__}", flush=True)
        with using_cores(1):
            PARTS[name]()
