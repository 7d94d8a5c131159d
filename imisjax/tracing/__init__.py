"""Users' functions, traced once: what they compute, what they cost, and their mistakes."""
