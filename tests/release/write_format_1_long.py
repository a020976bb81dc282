"""The script that wrote the long chain of `format_1`, with the package as it was at commit 93e35c5.

Only a chain of this length has weights that later releases take site by site.
"""

import warnings

import mpsltpq as lt
from tests.release.programs import long_chain
from tests.release.write_format_1 import FOLDER

if __name__ == "__main__":
    warnings.simplefilter("ignore", lt.AccuracyWarning)
    lt.save(long_chain(), FOLDER / "long_chain.nc")
    lt.save(long_chain(shard="1/2"), FOLDER / "long_chain_shard.nc")
    long_chain(samples=2, checkpoint=FOLDER / "checkpoint_long_chain")
    (FOLDER / "checkpoint_long_chain" / "lock").unlink(missing_ok=True)
