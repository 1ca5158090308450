"""The automatic differentiation of PyTorch and of JAX."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..errors import InputTypeError
from .arrays import Array
from .foreign import is_instance

#: Takes the gradient of a real function by the result; returns those by the arguments, or None.
#: A complex gradient is ∂/∂Re + i ∂/∂Im, as in PyTorch.
Backward = Callable[[Array], Sequence[Array]]


def needs_gradient(x: object) -> bool:
    """Say whether `x` is being differentiated through."""
    if is_instance(x, "torch", "Tensor"):
        import torch

        return bool(x.requires_grad and torch.is_grad_enabled())  # type: ignore[attr-defined]
    return is_instance(x, "jax.core", "Tracer")


def detached(x: Any) -> Any:
    """Return the values of `x`, with no gradient."""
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


def attached(result: Array, arguments: Sequence[Array], backward: Backward) -> Array:
    """Return `result`, with `backward` as its derivative by `arguments`."""
    if is_instance(result, "torch", "Tensor"):
        import torch

        gradients = backward

        class Solve(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
            forward = staticmethod(lambda *_: result.clone())
            backward = staticmethod(
                torch.autograd.function.once_differentiable(lambda _, g: tuple(gradients(g)))
            )

        return Solve.apply(*arguments)  # type: ignore[no-untyped-call, unused-ignore]
    import jax

    solve = jax.custom_vjp(lambda *_: result)
    solve.defvjp(
        lambda *_: (result, None),
        lambda _, g: tuple(x.conj() for x in backward(_concrete(g).conj())),
    )
    return solve(*arguments)


def adjoint(forward: Callable[[Array], Array], shape: tuple[int, ...], y: Array) -> Array:
    """Return Aᴴ y for the linear function `forward` of an array of `shape`."""
    if is_instance(y, "torch", "Tensor"):
        import torch

        with torch.enable_grad():  # type: ignore[no-untyped-call, unused-ignore]
            x = y.new_zeros(shape, requires_grad=True)
            image = forward(x.clone())
            return torch.autograd.grad(image, x, y.reshape(image.shape))[0]
    if is_instance(y, "jax", "Array"):
        import jax

        image, transpose = jax.vjp(forward, jax.numpy.zeros(shape, y.dtype))
        return transpose(y.conj().reshape(image.shape).astype(image.dtype))[0].conj()
    raise InputTypeError(
        "only PyTorch and JAX can find an adjoint by themselves; pass from_functions the adjoint "
        "too"
    )
