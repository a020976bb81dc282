"""For a long test with two like cases, such as a chain and a ring: `make test` takes one."""

import pytest


def one_slow(name, quick, slow):
    return pytest.mark.parametrize(name, [quick, pytest.param(slow, marks=pytest.mark.slow)])
