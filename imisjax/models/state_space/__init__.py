"""Hidden stochastic dynamics, whose likelihood a particle filter estimates."""
