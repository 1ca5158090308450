"""Flexible preconditioners: functions of x_{k-1} and k that return M_k⁻¹."""

from .fixed import Fixed
from .local_inverse import LocalInverse
from .protocol import Preconditioner
from .sparse import Sparse
from .total_variation import TotalVariation
from .wavelet import Wavelet

__all__ = ["Fixed", "LocalInverse", "Preconditioner", "Sparse", "TotalVariation", "Wavelet"]
