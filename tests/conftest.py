import pytest
from hypothesis import settings

from mpsltpq.tensor.threads import using_cores

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def one_core():
    """The tests themselves run side by side."""
    with using_cores(1):
        yield
