import json
from pathlib import Path

from tests.release.surface import surface


def test_all_that_each_release_offered_is_still_there():
    offered = surface()
    for release in ("format_1", "249503f"):
        path = Path(__file__).parent / release / "surface.json"
        assert sorted(set(json.loads(path.read_text(encoding="utf-8"))) - offered) == [], release
