import numpy as np
import pytest

import mpsltpq as lt


def test_the_cosine_is_the_slowest_mode_of_diffusion_on_an_open_chain():
    mode = lt.profiles.cosine(9, mean=0, amplitude=1)
    laplacian = np.diff(np.pad(mode, 1, mode="edge"), n=2)
    np.testing.assert_allclose(laplacian, -2 * (1 - np.cos(np.pi / 9)) * mode, atol=1e-14)


def test_a_smooth_step_is_centred_and_has_its_width():
    step = lt.profiles.step(21, left=1, right=3, width=2)
    assert step[[10, 12, 8]] == pytest.approx([2, 2 + np.tanh(1), 2 - np.tanh(1)])


def test_a_negative_width_is_refused():
    with pytest.raises(lt.InputError, match="width"):
        lt.profiles.step(8, left=1, right=2, width=-1)


def test_a_bump_is_centred_and_has_its_width():
    bump = lt.profiles.bump(41, background=1, height=2, width=3) - 1
    assert bump[20] == 2
    assert np.average((np.arange(41) - 20) ** 2, weights=bump) == pytest.approx(9)
