"""The Chebyshev kernel, for a real spectrum: f(t, A)B ≈ Σ cₖ(t)·Tₖ(Y)B, where Y maps an interval to [−1, 1].

spectrum.py and lanczos.py find the interval, and forecast.py says what it implies. sweep.py and
adjoint.py run recurrences.py over the terms, which blocks.py and coefficients.py supply. judge.py
decides which times to sweep, and judges the result. The folder `sampled` has the form of the kernel
for functions that are known only by their samples, and `segment` the form for exp of any A.
"""
