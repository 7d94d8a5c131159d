"""The paper's four methods and Auto, each read from top to bottom."""
