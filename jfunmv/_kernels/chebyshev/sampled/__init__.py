"""The Chebyshev kernel for a function that is known only by its samples.

Nothing bounds such a function in advance. So grid.py interpolates it, decay.py reads the degree from the
coefficients, and search.py refines the grid and the interval until both will do. The sweep is the usual one.
adjoint.py adds the cotangents of the function's own arrays.
"""
