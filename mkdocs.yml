site_name: mpsltpq
theme: readthedocs
nav:
  - index.md
  - physics.md
  - models.md
  - dynamics.md
  - thermodynamics.md
  - transport.md
  - correlations.md
  - errors.md
  - methods.md
  - files.md
  - long-runs.md
  - validation.md
  - benchmarks.md
  - architecture.md
  - reference.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
