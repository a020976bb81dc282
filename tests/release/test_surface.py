import json
from pathlib import Path

from tests.release.surface import surface


def test_all_that_the_first_release_offered_is_still_there():
    path = Path(__file__).parent / "format_1" / "surface.json"
    released = set(json.loads(path.read_text(encoding="utf-8")))
    assert sorted(released - surface()) == []
