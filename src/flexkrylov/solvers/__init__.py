"""Flexible Krylov solvers.

The method is that of E. Mikušová and I. Hnětynková, "Fast Flexible LSQR with a Hybrid Variant for
Efficient Large-Scale Regularization", arXiv:2506.19666 (2025). Each of its algorithms has a file:

    methods/fgk        Algorithm 1, the flexible Golub-Kahan process
    methods/fcgls      Algorithm 2, flexible CGLS
    methods/fafgk      Algorithm 3, the fast flexible Golub-Kahan process
    methods/faflsqr    Algorithm 4, Fast Flexible LSQR; start here
    methods/flsqr      flexible LSQR: the update of Algorithm 4 on the process of Algorithm 1
    hybrid/recurrence  Section 3.4, Tikhonov regularisation of the projected problem

Each is a state with a `step`, as are the methods of `minimize` in `objectives`. `interface` has the
functions that users call, and the table that routes a call. `driver` has the one loop.
"""
