"""The Chebyshev kernel, for a real spectrum: f(t, A)B ≈ Σ cₖ(t)·Tₖ(Y)B, where Y maps an interval to [−1, 1].

| file | its job |
| --- | --- |
| kernel.py | search, sweep and judge, and do so again with more caution if the interval was at fault |
| search.py | the interval, from declarations, Gershgorin's discs, a plan and lanczos.py |
| forecast.py | the degree and the size of an entire function on an interval |
| fit.py | the same for a user's f, from its samples on a grid.py and their decay.py |
| expansion.py | the coefficients cₖ(t), by transform.py |
| sweep.py, adjoint.py | the sum and its reverse, which run recurrences.py over the blocks.py of terms |
| judge.py | whether the sum has kept its digits |
| stepper.py | exp in several sweeps, where one would not |
"""
