"""The script that wrote the folder `249503f`, with the package as it was at that commit.

It is kept as a record, and runs with that code alone. A later release adds a folder of its own.
"""

import json
import shutil
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import mpsltpq as lt
from tests.release.programs_249503f import ANALYSES, SHARDED, STUDIES
from tests.release.surface import surface

FOLDER = Path(__file__).parent / "249503f"


def stopped(name, folder, share):
    """Stop the study after this share of its steps. A step is a stage, or a reading."""
    from mpsltpq.running import workers

    taken, most = 0, None

    def stopping(*arguments, walk=workers.walk):
        nonlocal taken
        for place in walk(*arguments):
            yield place
            if (taken := taken + 1) == most:
                raise KeyboardInterrupt

    with patch.object(workers, "walk", stopping), suppress(KeyboardInterrupt):
        STUDIES[name](workers=1)
        taken, most = 0, int(share * taken)
        STUDIES[name](workers=1, checkpoint=folder)
        raise AssertionError(f"{name} was finished")


def write_half_done(name, share, ending=""):
    with tempfile.TemporaryDirectory() as scratch:
        stopped(name, Path(scratch), share)
        for lock in Path(scratch).rglob("lock"):
            lock.unlink()
        shutil.make_archive(FOLDER / f"{name}{ending}.checkpoint", "xztar", scratch)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lt.AccuracyWarning)
    FOLDER.mkdir()  # fails if it exists: these files are never written again
    for name, study in STUDIES.items():
        lt.save(study(), FOLDER / f"{name}.nc")
        write_half_done(name, 0.6 if name in ("search", "scan") else 0.3)
    for name in ("ring", "steady_state", "weak_profile", "late_twin"):
        write_half_done(name, 0.8, "_late")
    for name in SHARDED:
        lt.save(STUDIES[name](shard="1/2"), FOLDER / f"{name}_shard.nc")
    for name, analysis in ANALYSES.items():
        lt.save(analysis(lambda source: lt.load(FOLDER / f"{source}.nc")), FOLDER / f"{name}.nc")
    lines = json.dumps(sorted(surface()), indent=0, ensure_ascii=False)
    (FOLDER / "surface.json").write_text(lines + "\n", encoding="utf-8")
