import numpy as np
import pytest

from flexkrylov.operators import Blur, Gradient, Wavelet, dot_test

from helpers import difference

SHAPES = [(16,), (13, 6), (3, 1, 5)]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_is_numpys_differences(xp, rng, shape):
    x = rng.random(shape)
    expected = [np.diff(x, axis=a, append=x.take([-1], a)) for a in range(x.ndim)]
    assert difference(xp.host(Gradient(shape) @ xp(x.ravel())), expected) < 1e-14
    assert dot_test(Gradient(shape), like=xp([0.0])) < 1e-13


@pytest.mark.parametrize("kind", ["haar", "db2"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_wavelet_is_orthonormal(xp, rng, shape, kind):
    W, x = Wavelet(shape, kind=kind), rng.random(shape).ravel()
    assert difference(xp.host(W.rmatvec(W @ xp(x))), x) < 1e-14
    assert dot_test(W, like=xp([0.0])) < 1e-13


def test_db2_has_no_detail_on_a_ramp():
    detail = (Wavelet(32, levels=1) @ np.arange(32.0))[16:]
    assert abs(detail[:-1]).max() < 1e-13 < 1 < abs(detail[-1])


def test_a_blur_takes_a_shaped_scene_and_names_the_mistake_of_an_image(rng):
    A = Blur(np.ones((3, 3)), (8, 9))
    x = rng.random(A.scene_shape)
    np.testing.assert_array_equal(A @ x, (A @ x.ravel()).reshape(8, 9))
    with pytest.raises(ValueError, match="larger scene"):
        A @ np.ones((8, 9))
