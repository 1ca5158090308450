import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import flexkrylov as fk
from flexkrylov import diagnostics, problems
from flexkrylov.problems.phantoms import draw_stars

from helpers import difference, iterates

SMALL = {"heat": 40, "gaussian_blur": 24, "rotation_blur": 24, "tomography": 12}


def row_major(n):
    """Return the column-major index of each row-major one."""
    return np.arange(n * n).reshape(n, n).T.ravel()


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("float64", 1e-10)])
def test_every_problem_solves_alike_everywhere(xp, name, dtype, tolerance):
    host = getattr(problems, name)(SMALL[name])
    moved = host.to(xp([0], dtype))
    (b, delta), (expected_b, _) = (problems.add_noise(p.b, 0.01, seed=3) for p in (moved, host))
    assert delta == pytest.approx(np.linalg.norm(xp.host(b) - host.b), 1e-4)
    assert delta == pytest.approx(0.01 * np.linalg.norm(host.b))
    X = iterates(xp, fk.faflsqr, moved.A, b, max_iterations=5)[0]
    assert X.dtype == dtype
    assert difference(X[-1], fk.faflsqr(host.A, expected_b, max_iterations=5).x) < tolerance


def test_the_published_norms():
    for problem, entries, size in (
        (problems.rotation_blur(256), 8_088_196, 28.1677064),
        (problems.tomography(256), 7_487_856, 2359.411597),
    ):
        assert problem.A.nnz == entries
        assert scipy.sparse.linalg.norm(problem.A) == pytest.approx(size, 1e-8)


def test_heat_matches_regularization_tools(data):
    stored, problem = np.load(data / "reference/heat500.npz"), problems.heat(500)
    for ours, name in ((problem.A[:, 0], "col"), (problem.x, "x"), (problem.b, "b")):
        assert difference(ours, stored[name]) < 1e-10


@pytest.mark.parametrize("name", ["32", "33", "32_gridlines", "256_under", "256_over"])
def test_tomography_matches_air_tools(data, name):
    stored = np.load(data / f"reference/tomo{name}.npz")
    n, rays = int(stored["N"]), int(stored["p"])
    problem = problems.tomography(n, angles=stored["angles"], rays=rays, width=stored["d"])
    assert difference(problem.x, stored["x"]) < 1e-10
    assert difference(problem.b, stored["b"].T) < 1e-10
    if n < 256:
        A = scipy.sparse.load_npz(data / f"reference/tomo{name}_A.npz").toarray()
        assert difference(problem.A.toarray(), A[:, row_major(n)]) < 1e-10


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("gauss_dotk256", "gaussian_blur"),
        ("rot_dotk256", "rotation_blur"),
        ("rot32", "rotation_blur"),
    ],
)
def test_the_blurs_match_ir_tools(data, name, build):
    stored = np.load(data / f"reference/blur_{name}.npz")
    x, stars = stored["x"], (stored[f"star_{key}"] for key in ("centres", "sigmas", "magnitudes"))
    assert difference(getattr(problems, build)(len(x)).A @ x.ravel(), stored["b"]) < 1e-10
    assert difference(draw_stars(len(x), *stars), x) < 1e-10


def test_diagnostics(xp):
    problem, sparse = problems.heat(60).to(xp([0.0])), fk.preconditioners.Sparse()
    history = diagnostics.History(problem.x)
    result = fk.faflsqr(problem.A, problem.b, regularization=0.01, callback=history)
    assert history.errors[-1] == pytest.approx(problem.error(result.x))
    assert history.residual_norms == result.residual_norms.tolist()
    block, loop = (
        fk.fafgk(problem.A, problem.b, 30, preconditioner=sparse, orthogonalization=kind)
        for kind in ("block", "mgs")
    )
    assert diagnostics.orthogonality_loss(block)[-1] < diagnostics.orthogonality_loss(loop)[-1] / 10
    assert diagnostics.triangularity_loss(block)[4] < 1e-10
    largest = diagnostics.singular_values(fk.fafgk(problem.A, problem.b, 20))[0]
    assert largest == pytest.approx(np.linalg.norm(xp.host(problem.A), 2))


def test_plots():
    problem = problems.heat(60)
    history, d = diagnostics.History(problem.x), fk.fafgk(problem.A, problem.b, 9)
    fk.faflsqr(problem.A, problem.b, regularization=0.01, callback=history)
    panels = diagnostics.plot_history(history).axes
    assert [axes.get_ylabel() for axes in panels] == ["residual norm", "relative error", "λ"]
    assert panels[1].lines[0].get_ydata().tolist() == history.errors
    assert len(diagnostics.plot_orthogonality(d).axes[0].lines) == 2
    curves = diagnostics.plot_singular_values(d, (3, 9)).axes[0].lines
    assert [len(curve.get_ydata()) for curve in curves] == [3, 9]
