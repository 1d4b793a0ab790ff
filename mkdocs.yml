site_name: asor-jax
site_description: An outlier-robust, differentiable trajectory smoother for JAX
use_directory_urls: false  # so that the built site can be read from the disk

nav:
  - Start here: index.md
  - Using it:
      - Position fixes: fixes.md
      - Range logs: range-logs.md
      - Log files: log-files.md
      - Your own model: guide.md
      - Attitude and IMUs: inertial.md
      - Learning the errors: errors.md
      - Monte Carlo studies: monte-carlo.md
      - Derivatives and fitting: fitting.md
      - Inside other programs: embedding.md
  - How it works:
      - The method: method.md
      - How calibrate works: derivation.md
  - Measurements:
      - The scoreboard: scoreboard.md
      - Choosing a method: methods.md
      - Performance: performance.md
      - GPUs: gpu.md
      - The paper's claims: paper.md
  - Reference:
      - Conventions: reference/index.md
      - Smoothing: reference/smoothing.md
      - Calibration: reference/calibration.md
      - Methods: reference/methods.md
      - Fitting: reference/fitting.md
      - Studies and scores: reference/studies.md
      - Ready models: reference/models.md
      - Plots: reference/plot.md
      - Logs: reference/logs.md
  - Contributing: contributing.md

exclude_docs: |
  /tools/
  /images/*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css:
  - style.css

hooks:
  - docs/tools/formulas.py
  - docs/tools/sources.py

watch:
  - asor_jax

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions:
              - docs/tools/signatures.py
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
