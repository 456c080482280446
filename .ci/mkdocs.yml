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
  - What to decide: choosing.md
  - Tutorials:
      - A stiff neural ODE: tutorial-layer.md
      - Many times: tutorial-times.md
      - Fitting a model to sensors: tutorial-sensors.md
  - Equations: dynamics.md
  - Solvers for diffrax: diffrax.md
  - Finite-element models: structures.md
  - Stiff meshes: stiff.md
  - Spectral methods and tensor grids: spectral.md
  - Matrix functions: functions.md
  - Operators: operators.md
  - Derivatives: derivatives.md
  - Batches and sensors: many-times.md
  - Methods and precision: tuning.md
  - When a call fails: failure.md
  - Devices: devices.md
  - Saving: saving.md
  - Coming from elsewhere: migrating.md
  - Changelog: changelog.md
  - API reference: api.md
  - Benchmarks: benchmarks.md
  - How it works: algorithm.md
  - Architecture: architecture.md
