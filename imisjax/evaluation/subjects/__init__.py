"""A population's subjects: the joint density of their effects and data, and approximations to it.

`u` holds effects, unconstrained. Its axes are point, draw, subject and effect.
"""
