site_name: jfunmv
docs_dir: ../docs
site_dir: ../site
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
nav:
  - Getting started: index.md
  - Operators: operators.md
  - Derivatives: derivatives.md
  - Many times: many-times.md
  - Dynamics: dynamics.md
  - Beyond exp: beyond-exp.md
  - Finite-element models: structures.md
  - Any smooth function: any-function.md
  - Choosing settings: choosing.md
  - Failure and status: failure.md
  - Saving: saving.md
  - Devices: devices.md
  - Coming from elsewhere: migrating.md
  - How it works: algorithm.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Architecture: architecture.md
