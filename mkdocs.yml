site_name: mpsltpq
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - conventions.md
  - models.md
  - methods.md
  - sampling.md
  - errors.md
  - studies.md
  - correlations.md
  - protocols.md
  - charges.md
  - scans.md
  - command-line.md
  - results.md
  - long-runs.md
  - validation.md
  - paper.md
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
