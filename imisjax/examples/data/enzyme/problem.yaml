# An enzyme that may lose its activity, at four doses of substrate.
# benchmarks/simulate_examples.py made the measurements. They are not real data.
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [measurements.tsv]
