"""The eigen kernels: f(t, A)B = X·f(t, Λ)·X⁻¹B, at a cost that depends neither on t nor on how stiff A is.

| file | its job |
| --- | --- |
| kernel.py | a small Hermitian A, or a Kronecker sum of such. The error is relative to ‖B‖ times the largest f(λ) |
| modes.py, basis.py | X and Λ of one matrix, and of a grid that has one for each axis |
| tangent.py, adjoint.py | the first derivative in A, from the divided differences of differences.py |
| diagonal.py | an A whose X and Λ are given. Each mode keeps its own digits |
| weights.py | the function at the eigenvalues |
"""
