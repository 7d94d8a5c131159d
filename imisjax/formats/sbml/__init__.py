"""SBML: a file as formulas, and those as the functions of a model."""
