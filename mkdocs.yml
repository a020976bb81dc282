site_name: mpsltpq
theme: readthedocs
nav:
  - index.md
  - Tutorial:
      - tutorial.md
      - physics.md
      - errors.md
  - Guides:
      - studies.md
      - models.md
      - long-range.md
      - circuits.md
      - transport.md
      - charges.md
      - correlations.md
      - protocols.md
      - second-law.md
      - scans.md
      - figures.md
      - checks.md
      - symmetry.md
      - command-line.md
      - long-runs.md
  - Reference:
      - reference.md
      - methods.md
      - sampling.md
      - conventions.md
      - results.md
      - validation.md
      - paper.md
      - benchmarks.md
      - architecture.md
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
