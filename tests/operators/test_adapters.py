from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import flexkrylov as fk

from helpers import difference, system


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("wrap", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_a_host_matrix_follows_the_data(xp, wrap, dtype):
    A, b = system(dtype=dtype)
    assert difference(xp.host(fk.faflsqr(wrap(A), xp(b)).x), np.linalg.lstsq(A, b)[0]) < 1e-9


def pylops_operator(A):
    import pylops

    return pylops.MatrixMult(A, dtype=A.dtype)


def bare_operator(A):
    return SimpleNamespace(shape=A.shape, matvec=A.__matmul__, rmatvec=A.conj().T.__matmul__)


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops_operator, bare_operator])
@pytest.mark.parametrize("dtypes", [(float, float), (complex, float), (float, complex)])
def test_operators_of_other_libraries(wrap, dtypes):
    A, b = system(dtype=dtypes[0])[0], system(dtype=dtypes[1])[1]
    assert difference(fk.faflsqr(wrap(A), b).x, np.linalg.lstsq(A, b)[0]) < 1e-9


def test_the_dot_test_finds_a_wrong_adjoint():
    A = system(20, 20)[0]
    wrong = SimpleNamespace(shape=A.shape, matvec=A.__matmul__, rmatvec=A.__matmul__)
    with pytest.raises(ValueError, match="fails the dot test"):
        fk.operators.dot_test(wrong)
