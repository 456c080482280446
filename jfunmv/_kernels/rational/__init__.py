"""The rational kernel: Lanczos on S = σ(K + σM)⁻¹M, and the function at the Ritz values.

S has the eigenvalue μ = σ/(λ + σ) for each λ of M⁻¹K. All the stiff ones crowd at μ = 0, where a decay is flat, so the
number of steps does not depend on how stiff they are (van den Eshof and Hochbruck, 2006).

| file | its job |
| --- | --- |
| kernel.py | the `Kernel` |
| shifts.py, windows.py | which σ suits which times, and the loop over the shifts |
| resolvent.py, cholesky.py | solves with K + σM: the user's, or by a banded factor |
| lanczos.py | the basis, and its Ritz pairs |
| settling.py | the estimate of the error, and the loop that runs until it is small |
| action.py, value.py | a call by columns, and the outputs of a few of them |
| differences.py, tangent.py, adjoint.py | first derivatives, whose vectors get bases of their own (Kressner, 2019) |
"""
