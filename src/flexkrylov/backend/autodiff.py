"""The automatic differentiation of PyTorch and of JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NoReturn

from ..errors import InputTypeError
from .foreign import is_instance

Array = Any
#: Takes the gradient of a real function by the result; returns those by the arguments.
#: A complex gradient is ∂/∂Re + i ∂/∂Im, as in PyTorch.
Backward = Callable[[Array], Sequence[Array]]

_dropped: ContextVar[dict[str, None] | None] = ContextVar("dropped_gradients", default=None)


def needs_gradient(x: object) -> bool:
    """Say whether `x` is being differentiated through."""
    if is_instance(x, "torch", "Tensor"):
        import torch

        if torch.autograd.forward_ad.unpack_dual(x).tangent is not None:
            raise InputTypeError(
                "a solve has no forward-mode derivative; take its gradient instead"
            )
        return bool(x.requires_grad and torch.is_grad_enabled())  # type: ignore[attr-defined]
    return is_instance(x, "jax.core", "Tracer")


@contextmanager
def noting() -> Iterator[dict[str, None]]:
    """Yield the names of all that needs a gradient, and is `detached` in this block."""
    names: dict[str, None] = {}
    token = _dropped.set(names)
    try:
        yield names
    finally:
        _dropped.reset(token)


def detached(x: Any, name: str = "") -> Any:
    """Return the values of `x`, with no gradient."""
    if (names := _dropped.get()) is not None and name and needs_gradient(x):
        names[name] = None
    if is_instance(x, "jax.core", "Tracer"):
        import jax

        return _concrete(jax.lax.stop_gradient(x))
    return x.detach() if is_instance(x, "torch", "Tensor") else x


def _concrete(x: Array) -> Array:
    if is_instance(x, "jax.core", "Tracer"):
        raise InputTypeError(
            "a solve decides on the host when to stop, so JAX cannot trace it; call it outside "
            "jit and vmap (jax.grad and jax.vjp work)"
        )
    return x


def frozen(function: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """Return `function` in a form that may be called in the backward pass, with no gradient."""
    if is_instance(example, "jax", "Array") and needs_gradient(function(example)):
        import jax

        graph = jax.make_jaxpr(function)(example)
        constants = list(map(detached, graph.consts))  # By then its tracers are dead.
        return lambda x: jax.core.eval_jaxpr(graph.jaxpr, constants, x)[0]
    return lambda x: detached(function(x))


def sources(x: Array) -> set[object] | None:
    """Return the nodes of PyTorch's graph that lead to `x`, and its leaves; None for JAX."""
    if not is_instance(x, "torch", "Tensor"):
        return None
    found: set[object] = set()
    waiting = [x.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in found:
            leaf = getattr(node, "variable", None)
            found |= (
                {node} if leaf is None or hasattr(leaf, "is_a_placeholder") else {node, id(leaf)}
            )
            waiting += [earlier for earlier, _ in node.next_functions]
    return found


def leads_to(parameter: Array, results: Sequence[Array]) -> bool:
    """Say whether any of `results` passes a gradient on to `parameter`; for JAX, to anything."""
    if not is_instance(parameter, "torch", "Tensor"):
        return any(map(needs_gradient, results))
    return any((parameter.grad_fn or id(parameter)) in (sources(x) or ()) for x in results)


def leaves(x: Array) -> set[object]:
    """Return what tells apart the tensors from which `x` was made."""
    found = sources(x)
    return {needs_gradient(x)} if found is None else {n for n in found if isinstance(n, int)}


def in_own_precision(x: Array) -> AbstractContextManager[object]:
    """Return a context in which PyTorch's autocast leaves products with tensors like `x` alone."""
    if not is_instance(x, "torch", "Tensor"):
        return nullcontext()
    import torch

    is_on = torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if is_on else nullcontext()


def _refuse_a_second(*_: object) -> NoReturn:
    raise InputTypeError(
        "a solve has a gradient, but no second derivative; take differences of its gradient"
    )


def attached(result: Array, arguments: Sequence[Array], backward: Backward) -> Array:
    """Return `result`, with `backward` as its derivative by `arguments`."""
    if is_instance(result, "torch", "Tensor"):
        import torch

        def once(_: object, g: Array) -> tuple[Array, ...]:
            with torch.no_grad(), in_own_precision(g):  # type: ignore[no-untyped-call, unused-ignore]
                gradients = backward(g.detach())
            if torch.is_grad_enabled():  # They are about to be differentiated themselves.
                gradients = [attached(x, [g, *arguments], _refuse_a_second) for x in gradients]
            return tuple(gradients)

        class Solve(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
            forward, backward = staticmethod(lambda *_: result.clone()), staticmethod(once)

        return Solve.apply(*arguments)  # type: ignore[no-untyped-call, unused-ignore]
    import jax

    def pull_back(given: Sequence[Array], g: Array) -> tuple[Array, ...]:
        if any(map(needs_gradient, given)):
            _refuse_a_second()
        return tuple(x.conj() for x in backward(_concrete(g).conj()))

    solve = jax.custom_vjp(lambda *_: result)
    solve.defvjp(lambda *given: (result, given), pull_back)
    return solve(*arguments)


def adjoint(forward: Callable[[Array], Array], shape: tuple[int, ...], y: Array) -> Array:
    """Return Aᴴ y for the linear function `forward` of an array of `shape`."""
    if is_instance(y, "torch", "Tensor"):
        import torch

        traced = torch.is_grad_enabled() and _dropped.get() is None  # A solve's own steps are not.
        with torch.enable_grad():  # type: ignore[no-untyped-call, unused-ignore]
            x = y.new_zeros(shape, requires_grad=True)
            x.is_a_placeholder = True
            image = forward(x.clone())
            traced = traced and bool(leaves(image) or y.requires_grad)
            y = y.reshape(image.shape)
            return torch.autograd.grad(image, x, y, retain_graph=True, create_graph=traced)[0]
    if is_instance(y, "jax", "Array"):
        import jax

        image, transpose = jax.vjp(forward, jax.numpy.zeros(shape, y.dtype))
        return transpose(y.conj().reshape(image.shape).astype(image.dtype))[0].conj()
    raise InputTypeError(
        "only PyTorch and JAX can find an adjoint by themselves; pass from_functions the adjoint "
        "too"
    )
