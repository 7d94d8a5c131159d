"""Priors and the kinds of model: one point in, one number out."""
