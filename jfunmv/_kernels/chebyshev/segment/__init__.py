"""The Chebyshev kernel for exp and the φ-functions of any A, whose spectrum need not lie on a line.

The series about a segment converges everywhere, but off the segment its vectors grow, and its terms may cancel.
No cheap bound says by how much. So each sweep measures its own terms, and a step that cancels is taken again, shorter.

rectangle.py estimates where the eigenvalues are, and geometry.py lays a segment through them. itinerary.py cuts the
way to the times into steps, for which weights.py has the coefficients. step.py takes one and terms.py judges it;
march.py joins them, and adjoint.py reverses them.
"""
