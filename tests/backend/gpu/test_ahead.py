"""FaFLSQR on a card that runs ahead of the host is FaFLSQR on the CPU, step for step."""

import numpy as np
import pytest

import flexkrylov as fk

from helpers import difference, matrix, observed, system

pytestmark = pytest.mark.cupy

PSF = fk.psfs.shake(7, seed=2)
BLUR, BLURRED = fk.operators.Blur(PSF, (30, 31)), observed((30, 31), PSF)[1].ravel()
SPARSE = {"preconditioner": fk.preconditioners.Sparse(floor=0.1)}
RNG = np.random.default_rng(0)
#: Each step leaves about a hundredth of its vector, so each needs a second pass.
STEEP = matrix(RNG, (20, 7), 1e12, False)
CASES = {
    "limit": (BLUR, BLURRED, SPARSE | {"max_iterations": 21, "rtol": 0}),
    "noise": (BLUR, BLURRED, SPARSE | {"noise_norm": 0.005 * 30}),
    "restart": (BLUR, BLURRED, SPARSE | {"max_iterations": 25, "restart": 11}),
    "offset": (BLUR, BLURRED + 100, {"max_iterations": 20}),
    "gradient": (*system(), {"rtol": 1e-6}),
    "exact": (np.diag([1.0, 2, 3, 4, 5]), np.ones(5), {"rtol": 0}),
    "cancelling": (STEEP, STEEP @ RNG.normal(size=7), {"max_iterations": 4, "rtol": 0}),
    "late cancelling": (np.diag([*range(1, 7), 1e-3]), np.r_[[1] * 6, 1e-4], {"rtol": 1e-9}),
}


@pytest.mark.parametrize("stop", [None, 6])
@pytest.mark.parametrize("case", CASES)
def test_it_ends_where_the_cpu_does_and_a_callback_sees_each_step(case, stop):
    import cupy

    A, b, keywords = CASES[case]
    seen = {np: [], cupy: []}

    def solve(xp):
        def callback(it):
            seen[xp].append(cupy.asnumpy(it.x))
            return it.iteration == stop

        return fk.faflsqr(A, xp.asarray(b), callback=callback, **keywords)

    ours, theirs = solve(cupy), solve(np)
    assert (ours.iterations, ours.stop_reason) == (theirs.iterations, theirs.stop_reason)
    assert difference(ours.residual_norms, theirs.residual_norms) < 1e-9
    assert max(map(difference, seen[cupy], seen[np])) < 1e-7
    assert len(seen[cupy]) == len(seen[np])
    assert difference(ours.x.get(), theirs.x) < 1e-7


def test_a_preconditioner_that_is_not_positive_ends_it_there():
    import cupy

    (A, b), signs = system(), np.r_[-0.3, np.ones(24)]

    def solve(xp):
        M = fk.preconditioners.Fixed(lambda v: xp.asarray(signs) * v)
        return fk.faflsqr(A, xp.asarray(b), preconditioner=M, rtol=0)

    ours, theirs = solve(cupy), solve(np)
    assert theirs.stop_reason is fk.StopReason.PRECONDITIONER_NOT_POSITIVE
    assert 2 < ours.iterations == theirs.iterations
    assert ours.stop_reason is theirs.stop_reason
    assert difference(ours.x.get(), theirs.x) < 1e-10


def test_a_users_preconditioner_is_called_once_for_each_step():
    import cupy

    (A, b, _), steps = CASES["late cancelling"], []
    result = fk.faflsqr(
        A, cupy.asarray(b), preconditioner=lambda x, k: steps.append(k) or 1.0, noise_norm=1e-3
    )
    assert steps == list(range(1, result.iterations + 1))


def test_few_steps_are_taken_beyond_the_noise_level():
    import cupy

    A, b, keywords = CASES["noise"]
    ours, theirs = (fk.faflsqr(A, xp.asarray(b), **keywords) for xp in (cupy, np))
    assert theirs.iterations > 8
    assert ours.products <= theirs.products + 2


@pytest.mark.hostcupy
@pytest.mark.parametrize("offset", [0, 100])
def test_the_host_looks_every_eighth_step(offset):
    import cupy

    import hostcupy

    b, waits = cupy.asarray(BLURRED + offset), []
    for steps in (9, 9, 41):
        with hostcupy.trace() as trace:
            fk.faflsqr(BLUR, b, max_iterations=steps, rtol=0, **SPARSE)
        waits.append(trace.syncs)
    assert waits[2] - waits[1] == 4
