"""The squaring kernel, for any small A: form the propagator of one short step as a matrix, and double it.

| file | its job |
| --- | --- |
| scale.py | how large A is, and so how long a step may be |
| chains.py | decay chains, which keep every entry at any time |
| series.py | power series for one step, as a matrix, and for a fraction of one, on columns |
| ladder.py | the doubling, in which each column takes the rungs that make up its time; and its reverse |
| rays.py | times as whole steps and a fraction, and the outputs at those times |

It uses only products of matrices, so repeated eigenvalues and Jordan blocks are no special cases.
"""
