"""Differential equations, solved for many points at once.

`steps`, `lanes` and `stops` hold the numerics, once, for one point in one experiment. Three
engines run them: `native` as vector code on a CPU, `mapped` under `vmap` on any device, and
`by_diffrax` with `diffeqsolve` in the place of our steps.
"""
