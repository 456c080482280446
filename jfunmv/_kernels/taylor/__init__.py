"""The Taylor kernel: A. H. Al-Mohy, SIAM J. Sci. Comput. 40(3), 2018, which is "the paper" here.

| in the paper | file |
| --- | --- |
| Code Fragments 2.1 and 4.1 | series.py |
| θₘ, (3.5) | theta.py |
| Code Fragment 3.1 | norms.py, with normest.py; then schedule.py |
| Algorithm 5.1 | algorithm.py, whose loop is in rounds.py |

exponential.py, stepper.py for many times, and t_derivatives.py go beyond the paper.
"""
