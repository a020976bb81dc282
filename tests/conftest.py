import gc
from collections import Counter

import pytest
from hypothesis import settings

from mpsltpq.running import tasks
from mpsltpq.tensor.threads import using_cores

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# With every library loaded, the default spends a tenth of the time looking for garbage.
gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `quick_cases`, all cases but those at the given places are slow."""
    seen = Counter()
    for item in items:
        if marker := item.get_closest_marker("quick_cases"):
            if seen[item.function] not in marker.args:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


@pytest.fixture(autouse=True)
def one_core():
    """The tests themselves run side by side."""
    with using_cores(1):
        yield


@pytest.fixture
def begun(monkeypatch):
    """The samples that start from their random state in this process, such as "relax-3"."""
    names, begin = [], tasks._begun

    def recorded(task, draw):
        names.append(f"{task.name}-{draw.number}")
        return begin(task, draw)

    monkeypatch.setattr(tasks, "_begun", recorded)
    return names
