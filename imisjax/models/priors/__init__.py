"""Priors: the distributions that can be given, and the coordinates in which they are sampled."""
