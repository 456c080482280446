"""The Chebyshev kernel for exp and the φ-functions of any A, whose spectrum need not lie on a line.

The series about a segment converges everywhere, but off the segment its vectors grow, and its terms may cancel.
No cheap bound says by how much. So each sweep measures its own terms, and a step that cancels is taken again, shorter.

rectangle.py estimates where the eigenvalues are, and geometry.py lays a segment through them. stepper.py takes a step
of the march, with coefficients from weights.py, and terms.py judges it. adjoint.py reverses a step.
"""
