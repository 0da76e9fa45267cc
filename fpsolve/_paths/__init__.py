"""Monte Carlo: the same questions, answered from sample paths. Nothing here depends on a PDE or its mesh.

`method` has the questions. This file imports nothing, so that the command can list the schemes of
`kernel.schemes` without numba.
"""
