"""Penalized least-squares smoothers on plain arrays.

Each smoother is a trend plus a kernel, so all share one engine: `tuning` chooses the kernel's
hyperparameters, `spectrum` does what depends on the design alone, and `fit` the rest.
"""
