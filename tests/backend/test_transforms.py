import numpy as np
import pytest

from flexkrylov.backend.fft import from_spectrum, to_spectrum

from helpers import difference


@pytest.mark.parametrize(
    ("shape", "grid"), [((531, 601), (540, 625)), ((37, 81, 90), (40, 81, 96)), ((9, 7), (10, 9))]
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-6), (np.float64, 1e-14)])
def test_padded_transforms_of_any_size(xp, rng, shape, grid, dtype, tolerance):
    x, axes = rng.standard_normal(shape).astype(dtype), range(len(grid))
    expected = np.fft.rfftn(x, grid, axes)
    phases = np.fft.rfftn(rng.standard_normal(grid)).astype(expected.dtype)
    spectrum = to_spectrum(xp(x), grid, xp(phases))
    assert xp.host(spectrum).dtype == expected.dtype
    assert difference(xp.host(spectrum), expected * phases) < tolerance
    back = xp.host(from_spectrum(spectrum, grid, shape, xp(1 / phases)))
    assert difference(back, x * np.prod(grid)) < 10 * tolerance
