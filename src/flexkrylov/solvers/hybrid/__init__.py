"""Tikhonov regularisation of the projected problem, and the rules that choose its λ."""
