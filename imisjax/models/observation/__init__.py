"""Tables, rows and densities, for any kind of model whose states are observed over time."""
