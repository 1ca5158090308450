"""The step of `minimize`: a flexible direction, and the objective minimised over a small subspace.

For F(x) = loss(A x) + (λ/p) ‖L x‖ᵖ, with the weights W and the metric M of `objective.penalties`:

    g = Aᴴ loss′(A x) + Lᴴ W L x,    z = −M⁻¹ g,    x ← argmin F over span(x, z, the last moves).

A and L of each of those vectors are kept, so only z takes a product. The small problem is solved by
iterative reweighting. Relatives are 3MG (Chouzenoux, Idier and Moussaoui, 2011), MM-GKS (Lanza,
Morigi, Reichel and Sgallari, 2015) and SESOP (Narkiss and Zibulevsky, 2005).

With bounds, z leads to the projection of x + z, and the best such point so far is the answer. x
itself may stray, as the extrapolated point of FISTA does; an augmented Lagrangian holds it near.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend import arrays
from ...backend.arrays import Array, fetch, numbers
from ...backend.compiler.fusion import fused
from ...backend.vectors import clipped, combination, combine, copied, gram, inner, multiply, scale
from ..health import require_finite
from .blur_metric import BlurMetric
from .losses import Squares
from .objective import Objective, Point, Value
from .penalties import Penalty

#: How many moves are kept, and how many times the small problem is reweighted.
MOVES, ROUNDS = 3, 2
#: Reweighting falls short of the minimum. Up to twice its step still lowers the objective.
OVERRELAXATION = 1.9
#: ε starts at this share of max |L x|.
FIRST_SMOOTHING = 0.1
#: From a warm start, at the largest share that leaves at most so many times the least gradient.
NEARLY_LEAST = 1.2
#: The weight of the newest curvature in its running geometric mean.
NEWEST = 0.3
#: The stiffness of the bounds, over the mean curvature: at first, and at the most.
STIFFNESS, MAX_STIFFNESS = 8.0, 500.0
#: After so many steps with no better feasible point, x returns to the best, and the bounds stiffen.
PATIENCE = 4
#: The least length of z before it is projected. A shorter one would look like convergence.
LEAST_REACH = 0.02
#: A move that fails is shortened up to so many times. The next is tried at this share at least.
MAX_SHORTENINGS, SHORTEST_TRIAL = 12, 0.15
#: A vector whose products are off by this share gets true ones, or a step would fit their error.
MAX_ERROR = 1e-3
#: And so does x, at this share.
MAX_ERROR_OF_X = 1e-5
#: The lengths at which a Newton step is tried.
JUMPS = (2.0, 1.0, 0.3, 0.1, 0.01, 0.001)


class Descent:
    """The state after step k."""

    def __init__(self, objective: Objective, lam: float) -> None:
        """X moves along x − x0, so it keeps what neither A nor L sees of that."""
        task, self._objective = objective.task, objective
        self._task, self._loss, self._penalty = task, objective.loss, objective.penalty
        self._blur, self._bounds, origin = None, task.settings.bounds, task.settings.x0
        self._with_products, start = objective.with_products, None
        if task.settings.comm is None and BlurMetric.suits(task.given, self._penalty):
            self._blur = BlurMetric(task.given, self._penalty, task.b)
            if origin is None and task.weights is None and type(self._loss) is Squares:
                start = self._blur.start(task.b)
        start = objective.start() if start is None else objective.within_bounds(start)
        self._moves: deque[Point] = deque(maxlen=MOVES)
        #: The curvature of the loss, by x and by A x; 0 until a step has shown it.
        self.curvature, self._loss_curvature = 0.0, 1.0
        self.smoothing, self._epsilon, self._reach = FIRST_SMOOTHING, 0.0, 1.0
        self._least_epsilon = 0.0
        #: While λ is sought: the last gradients of the loss and of the penalty, and their x.
        self._forces: tuple[Array, Array, Array] | None = None
        #: The answer so far, and its value.
        self.best = self._point = self._with_products(start)
        self.value = self._value = self._lowest = self._evaluated(self._point)[0]
        self._stiffness, self._failures = STIFFNESS, 0
        #: The share of the model's move that was last taken.
        self._length = 1.0
        self._origin = None if origin is None else self._with_products(origin)
        if origin is not None and lam and self._value.largest and self._penalty.p < 2:
            self.smoothing = self._smoothing_of_start(lam)

    def _smoothing_of_start(self, lam: float) -> float:
        """Return the smoothing for which a warm start is most nearly the minimiser."""
        here, penalty = self._point, self._penalty
        g = copied(self._task.A.rmatvec(self._loss.derivatives(here.Ax)[0]))
        squares = penalty.squares(Lx := penalty.centered(here.Lx))

        def gradient_norm(smoothing: float) -> float:
            W = penalty.weights(squares, lam, smoothing * self._value.largest)
            whole = combine(1.0, g, 1.0, penalty.adjoint(penalty.weighted(Lx, W)))
            return self._task.X.norm(here.x - self._objective.within_bounds(here.x - whole))

        count = math.log2(FIRST_SMOOTHING / max(self._task.rtol / 100, 10 * self._task.accuracy))
        smoothings = [math.ldexp(FIRST_SMOOTHING, -j) for j in range(max(int(count), 1))]
        norms = np.array(list(map(gradient_norm, smoothings)))
        return smoothings[int(np.argmax(norms <= NEARLY_LEAST * norms.min()))]

    @property
    def epsilon(self) -> float:
        """The smoothing of the penalty in the last step."""
        return self._epsilon

    def penalty_share(self) -> float:
        """Return the size of the penalty's gradient over the loss's, where no bound holds x."""
        if self._forces is None:
            return 1.0
        of_loss, of_penalty, x = self._forces
        if self._bounds is not None:
            reach = 1 / (self._stiffness * self.curvature or math.inf)
            of_loss = _parted(of_loss, x, *self._bounds, reach)[0]
        above, below = numbers(inner(of_penalty, of_penalty), inner(of_loss, of_loss))
        return math.sqrt(above.real / below.real) if below else 1.0

    def jump(self, z: Array, lam: float) -> None:
        """Move from the best point along `z`, within the bounds, as far as that lowers F."""
        best, least = self.best, self.value.at(lam)
        for length in JUMPS:
            x = combine(1.0, self.best.x, length, z)
            point = self._with_products(self._objective.within_bounds(x))
            if (value := self._evaluated(point)[0].at(lam)) < least:
                best, least = point, value
            elif best is not self.best:
                break
        self.best, self._forces = best, None
        self._return_to_best()

    def step(self, lam: float) -> None:
        """Take a step for this `lam`."""
        if self._failures >= PATIENCE:
            self._return_to_best()
            self._stiffness = min(2 * self._stiffness, MAX_STIFFNESS)
        loss, penalty, here = self._loss, self._penalty, self._point
        # If the minimum has L x = 0, ε would follow it out of the dtype's range.
        self._least_epsilon = max(
            self._least_epsilon, arrays.epsilon(here.x) ** 2 * self._value.largest
        )
        self._epsilon = max(self.smoothing * self._value.largest, self._least_epsilon)
        slope, curvature = loss.derivatives(here.Ax)
        g, W = self._task.A.rmatvec(slope), None
        if lam and (self._epsilon or penalty.p == 2):
            Lx = penalty.centered(here.Lx)
            W = penalty.weights(penalty.squares(Lx), lam, self._epsilon)
            of_penalty = penalty.adjoint(penalty.weighted(Lx, W))
            if not isinstance(self._task.settings.regularization, float):
                self._forces = copied(g), of_penalty, here.x
            g = combine(1.0, g, 1.0, of_penalty)
        z, multiplier = self._direction(g, W)
        new = self._with_products(z)
        directions = [new, *self._moves, *([self._origin] if self._origin else []), here]
        gradient, hessian = self._loss_model(directions, slope, curvature, lam)
        t, hessian = self._small_solve(directions, (gradient, hessian), lam, W, multiplier)
        self._move(directions, t, lam, hessian)

    def _return_to_best(self) -> None:
        self._moves.clear()
        self._point, self._failures = self.best, 0
        self.value = self._value = self._lowest = self._evaluated(self.best)[0]

    def _inverse(self, g: Array, W: Array) -> Array:
        if W is None or not self.curvature:  # Only its direction counts; this keeps A z in range.
            return scale(1 / (self.curvature or self._task.X.norm(g) or 1.0), g)
        if self._blur and self._blur.is_good_at(self.smoothing):
            return self._blur.inverse(g, self._loss_curvature, W)
        return self._penalty.inverse(g, self.curvature, W)

    def _direction(self, g: Array, W: Array) -> tuple[Array, Array]:
        """Return z, and the gradient that the bounds take up, over their stiffness."""
        if self._bounds is None:
            return scale(-1.0, self._inverse(g, W)), None
        x, stiffness = self._point.x, self._stiffness * self.curvature or math.inf
        free, held = _parted(g, x, *self._bounds, 1 / stiffness)
        z = _projected(self._inverse(free, W), x, held, *self._bounds, self._reach)
        return z, scale(1 / stiffness, held)

    def _loss_model(
        self, directions: list[Point], slope: Array, curvature: Array, lam: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian of the loss along `directions`."""
        images, new = [d.Ax for d in directions], directions[0]
        weighted = images if curvature is None else [multiply(y, curvature) for y in images]
        sums = [gram([slope, *weighted], images), gram([new.Ax], [new.Ax])]
        if self._bounds is None:
            totals, (zz,) = self._objective.summed(sums, [gram([new.x], [new.x])])
        else:
            feasible = self._combined([1.0, 1.0], [self._point, new])
            feasible = feasible._replace(x=clipped(feasible.x, *self._bounds))
            value, totals, (zz,) = self._evaluated(feasible, sums, [gram([new.x], [new.x])])
            if value.at(lam) <= self.value.at(lam):
                self.best, self.value = feasible, value
            self._failures += 1
            if value.smoothed_at(lam) < self._lowest.smoothed_at(lam):
                self._lowest, self._failures = value, 0
        require_finite(zz, "the adjoint of A (rmatvec)")
        require_finite(totals[-1], "the product with A (matvec)")
        gradient, hessian = np.split(totals[:-1].reshape(-1, len(images)), [1])
        if hessian[0, 0] > 0 and zz > 0:
            newest = hessian[0, 0] / zz
            self.curvature = float((self.curvature or newest) ** (1 - NEWEST) * newest**NEWEST)
            self._loss_curvature = float(hessian[0, 0] / totals[-1])
        return gradient[0], hessian

    def _small_solve(
        self,
        directions: list[Point],
        model: tuple[np.ndarray, np.ndarray],
        lam: float,
        W: Array,
        multiplier: Array,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best move along `directions`, of which x is the last; and their Hessian."""
        penalty, count = self._penalty, len(directions)
        xs, _, Lxs, _ = zip(*directions, strict=True)
        t, last = np.zeros(count), np.eye(count)[-1]
        span = np.eye(count)
        if self._origin:  # It and x make one direction.
            span = np.column_stack([span[:, :-2], span[:, -1] - span[:, -2]])
        reweighs = (W is not None and penalty.p != 2) or multiplier is not None
        for done in range(ROUNDS if reweighs else 1):
            gradient, hessian, sums = model[0] + model[1] @ t, model[1], []
            if W is not None:
                if done:
                    squares = penalty.squares(penalty.centered(combination(last + t, Lxs)))
                    W = penalty.weights(squares, lam, self._epsilon)
                offsets = [] if penalty.offset is None else [penalty.offset]
                sums.append(penalty.gram([*Lxs, *offsets], Lxs, W))
            if multiplier is not None and self._bounds is not None:
                excess, outside = _excess(combination(last + t, xs), multiplier, *self._bounds)
                sums.append(gram([excess, *(multiply(x, outside) for x in xs)], xs))
            found = [part.reshape(-1, count) for part in fetch(*sums)] if sums else []
            if W is not None:
                own, pull = found[0][:count], found[0][count:].sum(axis=0)
                gradient, hessian = gradient + own @ (last + t) - pull, hessian + own
            if multiplier is not None:
                walls = self._stiffness * self.curvature * found[-1]
                gradient, hessian = gradient + walls[0], hessian + walls[1:]
            relaxed = done and W is not None and penalty.p < 2 and multiplier is None
            change = _solution(span.T @ hessian @ span, span.T @ gradient, arrays.epsilon(xs[0]))
            t = t - (OVERRELAXATION if relaxed else 1) * span @ change
        if hessian[0, 0] > 0 and self._bounds is not None:  # The best length of z by itself.
            alone = float((hessian @ t)[0] / hessian[0, 0])
            self._reach = max(self._reach * min(max(alone, 0.3), 3.0) ** 0.5, LEAST_REACH)
        return t, hessian

    def _move(
        self, directions: list[Point], t: np.ndarray, lam: float, hessian: np.ndarray
    ) -> None:
        """Move x; where the loss's model is no upper bound, only so far that F falls."""
        before = self._value
        self._length = min(1.0, max(1.3 * self._length, SHORTEST_TRIAL))
        for _ in range(MAX_SHORTENINGS):
            share = self._length * t
            move = self._combined(share.tolist(), directions)
            point = self._combined([1.0, 1.0], [self._point, move])
            move = self._trusted(move, _error(directions, share, hessian), MAX_ERROR)
            point = self._trusted(
                point, _error(directions, share + np.eye(len(t))[-1], hessian), MAX_ERROR_OF_X
            )
            value = self._evaluated(point)[0]
            # With bounds, x may have to climb back toward them.
            ceiling = max(before.at(lam), self.value.at(lam)) + lam * (
                before.smoothed_penalty - before.penalty
            )
            if self._loss.majorizes or value.at(lam) <= ceiling * (
                1 + 100 * arrays.epsilon(point.x)
            ):
                break
            self._length /= 3
        self._moves.appendleft(move)
        self._point, self._value = point, value
        if self._bounds is None:
            self.best, self.value = point, value

    def _trusted(self, point: Point, error: float, most: float) -> Point:
        return self._with_products(point.x) if error > most else point._replace(error=error)

    @property
    def leading(self) -> Value:
        """The value at x itself, which with bounds is not the answer."""
        return self._value

    def _combined(self, weights: list[float], points: list[Point]) -> Point:
        xs, Axs, Lxs, _ = zip(*points, strict=True)
        x = combination(weights, xs)
        Lx = x if type(self._penalty) is Penalty else combination(weights, Lxs)
        return Point(x, combination(weights, Axs), Lx)

    def _evaluated(
        self, point: Point, of_rows: Sequence[Any] = (), local: Sequence[Any] = ()
    ) -> tuple[Value, np.ndarray, np.ndarray]:
        """Return the value at `point`, and with it the other sums that are given."""
        sums, penalty = self._loss.sums(point.Ax), self._penalty
        squares = penalty.squares(penalty.centered(point.Lx))
        own = [penalty.value(squares), penalty.value(squares, self._epsilon)]
        own.append(arrays.namespace(squares).max(squares))
        totals, rest = self._objective.summed([*sums, *of_rows], [*own, *local])
        require_finite(totals[1], "the product with A (matvec)")
        value = Value(totals[: len(sums)], float(rest[0]), float(rest[1]), math.sqrt(rest[2]))
        return value, totals[len(sums) :], rest[3:]


def _error(directions: list[Point], t: np.ndarray, hessian: np.ndarray) -> float:
    """Return the relative error of a combination's products. It grows as the terms cancel."""
    eps, sizes = arrays.epsilon(directions[0].x), (t * t * hessian.diagonal()).tolist()
    terms = sum(
        max(size, 0.0) * (d.error**2 + eps**2) for size, d in zip(sizes, directions, strict=True)
    )
    return math.sqrt(terms / max(float(t @ hessian @ t), terms)) if terms else 0.0


def _solution(hessian: np.ndarray, gradient: np.ndarray, eps: float) -> np.ndarray:
    """Solve the small system, leaving out what is dependent to within rounding."""
    sizes = np.sqrt(np.diag(hessian).clip(0))
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    scaled = hessian * scales[:, None] * scales
    return np.asarray(scales * np.linalg.lstsq(scaled, scales * gradient, 100 * eps)[0])


@fused
def _parted(
    m: Any, g: Array, x: Array, low: Array, high: Array, length: float
) -> tuple[Array, Array]:
    """Split g: a bound takes it up where a step of `length` along it would reach that bound."""
    room = m.where(g > 0, x - low, high - x)
    held = m.where(room > length * abs(g), 0 * g, g)
    return g - held, held


@fused
def _projected(
    m: Any, z: Array, x: Array, held: Array, low: Array, high: Array, reach: float
) -> Array:
    """Return the move to the projection of x − reach z, and onto the bounds that hold x."""
    target = m.minimum(m.maximum(x - reach * z, low), high)
    return m.where(held > 0, low + 0 * x, m.where(held < 0, high + 0 * x, target)) - x


@fused
def _excess(m: Any, x: Array, multiplier: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return how far x less its multiplier lies outside the bounds, and 1 where it does."""
    shifted = x - multiplier
    excess = shifted - m.minimum(m.maximum(shifted, low), high)
    return excess, m.where(abs(excess) > 0, 1 + 0 * x, 0.0)
