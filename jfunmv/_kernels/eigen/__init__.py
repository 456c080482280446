"""The eigen kernel, for a small Hermitian A: f(t, A)B = X·f(t, Λ)·X⁻¹B.

Its error is relative to ‖B‖, which is no loss where nothing grows or decays. modes.py finds X and Λ, kernel.py applies
them, and adjoint.py has their first derivative in reverse mode.
"""
