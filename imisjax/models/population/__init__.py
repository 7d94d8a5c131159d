"""Many subjects, each with effects of their own, and the records that their data come in."""
