"""Flexible Krylov solvers.

The method is that of E. Mikušová and I. Hnětynková, "Fast Flexible LSQR with a Hybrid Variant for
Efficient Large-Scale Regularization", arXiv:2506.19666 (2025). Each of its algorithms has a file:

    fgk      Algorithm 1, the flexible Golub-Kahan process
    fcgls    Algorithm 2, flexible CGLS
    fafgk    Algorithm 3, the fast flexible Golub-Kahan process
    faflsqr  Algorithm 4, Fast Flexible LSQR; start here
    flsqr    flexible LSQR: the update of Algorithm 4 on the process of Algorithm 1
    hybrid   Section 3.4, Tikhonov regularisation of the projected problem

Each is a state with a `step`. `driver` has the one loop, with its restarts and stopping rules.
`methods` has the functions that users call.
"""
