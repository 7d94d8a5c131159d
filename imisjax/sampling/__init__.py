"""The mixture, the weights, the stages and the five methods."""
