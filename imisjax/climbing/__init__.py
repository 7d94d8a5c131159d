"""Local work on the posterior, which strategies and the search share."""
