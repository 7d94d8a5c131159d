"""A population's likelihood: each subject's effects, integrated out by importance sampling.

Arrays are by point, then by draw, then by subject. `u` holds effects, unconstrained.
"""
