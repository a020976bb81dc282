"""The script that wrote `format_1`, with the package as it was at commit 93e35c5.

It is kept as a record, and runs with that code alone. A later format adds a folder of its own.
"""

import json
import warnings
from itertools import count
from pathlib import Path
from unittest.mock import patch

import mpsltpq as lt
from tests.release.programs import ANALYSES, METHODS, STUDIES, long_run
from tests.release.surface import surface

FOLDER = Path(__file__).parent / "format_1"


def write_half_done(method, keep_states):
    """Stop the last sample between its second time and its third, with the others finished."""
    from mpsltpq.sampling import workers

    last, walks = {"mps": 4, "dense": 2, "ensemble": 1}[method], count(1)

    def stopping(*arguments, walk=workers.walk):
        is_last = next(walks) == last
        for place in walk(*arguments):
            yield place
            if is_last and (place.stop, place.stage) == (2, 1):
                raise KeyboardInterrupt

    folder = FOLDER / f"checkpoint_{method}{'_kept' * keep_states}"
    with patch.object(workers, "walk", stopping):
        try:
            long_run(method, checkpoint=lt.Checkpoint(folder, keep_states=keep_states))
        except KeyboardInterrupt:
            (folder / "lock").unlink(missing_ok=True)
        else:
            raise AssertionError(f"{folder} was finished")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lt.AccuracyWarning)
    FOLDER.mkdir()  # fails if it exists: these files are never written again
    for name, study in STUDIES.items():
        lt.save(study(), FOLDER / f"{name}.nc")
    for name, analysis in ANALYSES.items():
        lt.save(analysis(lambda source: lt.load(FOLDER / f"{source}.nc")), FOLDER / f"{name}.nc")
    for method in METHODS:
        lt.save(long_run(method), FOLDER / f"long_run_{method}.nc")
        for keep_states in (False, True):
            write_half_done(method, keep_states)
    lines = json.dumps(sorted(surface()), indent=0, ensure_ascii=False)
    (FOLDER / "surface.json").write_text(lines + "\n", encoding="utf-8")
