"""Models of differential equations: experiments, and what is observed in them."""
