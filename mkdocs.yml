site_name: imisjax
theme: readthedocs
nav:
  - index.md
  - models.md
  - populations.md
  - epidemics.md
  - own-solver.md
  - state-space.md
  - formats.md
  - data.md
  - methods.md
  - results.md
  - best-fit.md
  - running.md
  - limits.md
  - benchmarks.md
  - paper.md
  - coming-from.md
  - architecture.md
  - bibliography.md
  - reference.md
markdown_extensions:
  - tables
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
