import json
import re
from pathlib import Path

import pytest

from tests.release.surface import surface

# Each now defaults to None. With a method, an argument that was left out or given works as it did.
OPEN_DEFAULTS = re.compile(r"(MPS|Ensemble)\((cutoff|tolerance)=|\w+\(samples=8")


@pytest.mark.parametrize("release", ["format_1", "249503f", "23fbda8"])
def test_all_that_a_release_offered_is_still_there(release):
    path = Path(__file__).parent / release / "surface.json"
    lost = set(json.loads(path.read_text(encoding="utf-8"))) - surface()
    assert sorted(line for line in lost if not OPEN_DEFAULTS.match(line)) == []
