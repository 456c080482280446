"""Reach the times in steps, each of which is one series in A. Taylor's steps and Chebyshev's share all of this.

| file | its job |
| --- | --- |
| itinerary.py | the order in which the times are reached, and the ends of each step |
| window.py | reading a step's times from the vectors of its series |
| forward.py | what a `Stepper` must offer, and the loop over the steps |
| adjoint.py | that loop in reverse, from the states that checkpoints.py recomputes |
"""
