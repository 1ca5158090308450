"""Flexible LSQR, of Chung and Gazzola (SIAM J. Sci. Comput. 41, 2019).

Section 4.1 of Mikušová and Hnětynková, arXiv:2506.19666, compares it with their FaFLSQR. Both have
A Z_k = U_{k+1} N_k, and take

    x_k = x_0 + Z_k y_k,    y_k = argmin ‖β₁ e₁ − N_k y‖.

They differ in the process that builds Z: here it is `fgk`, which stores and orthogonalises V too.
With a constant M = I their iterates are the same.
"""

from __future__ import annotations

from .faflsqr import FaFLSQR
from .fgk import FGK


class FLSQR(FaFLSQR):
    """The update of x is that of `FaFLSQR`."""

    PROCESS = FGK
