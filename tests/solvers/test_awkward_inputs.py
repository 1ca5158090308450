from types import SimpleNamespace

import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov import StopReason

from helpers import SOLVERS, difference, system

pytestmark = pytest.mark.parametrize("solver", SOLVERS)


def test_an_operator_that_returns_its_input(xp, solver):
    identity, b = (
        SimpleNamespace(shape=(7, 7), matvec=lambda x: x, rmatvec=lambda y: y),
        xp(np.ones(7)),
    )
    for A in (identity, xp(np.eye(7))):
        result = solver(A, b)
        assert result.iterations == 1
        assert difference(xp.host(result.x), np.ones(7)) < 1e-15
    assert (xp.host(b) == 1).all()


def test_an_operator_that_reuses_its_output(solver):
    (A, b), out, back = system(), np.empty(40), np.empty(25)
    operator = SimpleNamespace(
        shape=A.shape, matvec=lambda x: np.dot(A, x, out), rmatvec=lambda y: np.dot(y, A, back)
    )
    assert difference(solver(operator, b).x, np.linalg.lstsq(A, b)[0]) < 1e-9


@pytest.mark.parametrize("start", [None, 2.0])
@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("last", [0.0, 1.0])
def test_data_with_nothing_in_the_range(xp, solver, last, columns, start):
    A, b = np.eye(10, columns), np.append(np.zeros(9), last)
    x0 = start and xp(np.full(columns, start))
    x = xp.host(solver(xp(A), xp(b), x0=x0).x)
    assert x.shape == (columns,)
    assert abs(x).max() < 1e-14


@pytest.mark.parametrize("shape", [(8, 5), (5, 8), (5, 5)])
@pytest.mark.parametrize("rank", [2, 5])
@pytest.mark.parametrize("flexible", [False, True])
def test_more_iterations_than_unknowns(xp, rng, solver, shape, rank, flexible):
    A = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    b, preconditioner = rng.standard_normal(shape[0]), xp.changing(shape[1]) if flexible else None
    result = solver(xp(A), xp(b), preconditioner=preconditioner, max_iterations=50, rtol=0)
    assert result.stop_reason in (StopReason.CONVERGED, StopReason.BREAKDOWN)
    assert difference(A @ xp.host(result.x), A @ np.linalg.lstsq(A, b)[0]) < 1e-8


def test_no_iterations_give_a_copy_of_x0(solver):
    x0 = np.arange(25.0)
    result = solver(*system(), x0=x0, max_iterations=0)
    assert (result.iterations, result.stop_reason) == (0, StopReason.MAX_ITERATIONS)
    assert np.array_equal(result.x, x0)
    assert not np.shares_memory(result.x, x0)


def test_the_inputs_are_left_alone(xp, solver):
    originals = *system(), np.ones(25)
    A, b, x0 = map(xp, originals)
    solver(A, b, x0=x0, preconditioner=fk.preconditioners.Sparse(), max_iterations=5, restart=2)
    assert all(map(np.array_equal, map(xp.host, (A, b, x0)), originals))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("source", ["b contains", r"\(matvec", "rmatvec", "preconditioner"])
def test_nan_is_blamed_on_its_source(xp, solver, source, bad):
    A, b = map(xp, system())

    def factor(name):
        return bad if name == source else 1.0

    operator = SimpleNamespace(
        shape=(40, 25),
        matvec=lambda x: A @ x * factor(r"\(matvec"),
        rmatvec=lambda y: y @ A * factor("rmatvec"),
    )
    weights = xp(np.full(25, factor("preconditioner")))
    with pytest.raises(ValueError, match=f"{source}.*NaN or infinity"):
        solver(operator, b * factor("b contains"), preconditioner=lambda x, k: weights)


@pytest.mark.parametrize("value", [-1.0, 0.0])
def test_a_preconditioner_that_is_not_positive(xp, solver, value):
    A, b = map(xp, system())
    result = solver(A, b, preconditioner=lambda x, k: xp(np.full(25, value if k > 2 else 1.0)))
    assert (result.iterations, result.stop_reason) == (2, StopReason.PRECONDITIONER_NOT_POSITIVE)
    assert np.isfinite(xp.host(result.x)).all()


def test_integers_lists_and_columns(solver):
    for b in ([5, 10], np.array([[5], [10]], np.uint8)):
        assert solver([[2, 1], [1, 3]], b).x == pytest.approx([1, 3])


def test_a_device_with_no_double_precision(solver):
    import array_api_strict as strict

    (A, b), device = system(), strict.Device("no_float64")
    x = solver(A, strict.asarray(b.astype("float32"), device=device)).x
    assert (x.dtype, x.device) == (strict.float32, device)


@pytest.mark.parametrize("wavelet", [False, True])
@pytest.mark.parametrize(("dtype", "power"), [("float32", 12), ("float64", 100)])
def test_the_scale_does_not_matter(xp, solver, dtype, power, wavelet):
    A, b = system()
    preconditioner = fk.preconditioners.Wavelet(25) if wavelet else None

    def solved(a, c):
        problem = xp(a * A, dtype), xp(c * b, dtype)
        x = solver(*problem, preconditioner=preconditioner, max_iterations=4).x
        return xp.host(x).astype(float) * a / c

    for big in (10.0**power, 10.0**-power):
        for a, c in ((big, 1), (1, big), (big, big)):
            assert difference(solved(a, c), solved(1, 1)) < 1e4 * np.finfo(dtype).eps
