import numba
import numpy as np
import pytest

from lensmass._fast import fourier
from lensmass._fast.lengths import padded_length


@numba.njit
def transform(rows, count, scratch, steps, twiddles):
    fourier.transform(rows, count, scratch, steps, twiddles)


@pytest.mark.parametrize("dtype", [np.dtype(np.float64), np.dtype(np.float32)])
def test_every_length_agrees_with_numpy(dtype):
    rng = np.random.default_rng(0)
    for length in sorted({padded_length(n)[0] for n in range(2, 17000, 15)}):
        rows = rng.standard_normal((5, 2, length + fourier.GAP)).astype(dtype)
        before = rows.copy()
        transform(rows.reshape(5, -1), 4, *fourier.workspace(length, dtype))
        found, given = (z[:4, 0, :length] + 1j * z[:4, 1, :length] for z in (rows, before))
        error = abs(found - np.fft.fft(given.astype(complex))).max()
        assert error < 30 * np.finfo(dtype).eps * length**0.5, length
        assert np.array_equal(rows[4], before[4])
        assert np.array_equal(rows[..., length:], before[..., length:])


def test_a_row_is_padded_to_the_next_length_that_can_be_transformed():
    lengths = {2: 16, 16: 16, 17: 32, 161: 192, 400: 400, 401: 432, 1009: 1024, 2049: 2160}
    assert {n: padded_length(n)[0] for n in lengths} == lengths
