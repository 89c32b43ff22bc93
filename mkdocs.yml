site_name: numpyro-dagmix
site_description: Dirichlet-process mixtures of categorical DAGs
use_directory_urls: false  # so that the built site opens from disk

theme:
  name: readthedocs
  highlightjs: false  # it would load from the network

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Which estimator to use: which-estimator.md
      - What is not supported: not-supported.md
      - Glossary: glossary.md
  - How-to:
      - Estimate a treatment's effect: treatment-effects.md
      - Survival times, counts and units: trial-designs.md
      - When the library asks: questions.md
      - Read a table: input.md
      - Set priors and constraints: priors.md
      - Check convergence: convergence.md
      - Find subgroups and graphs: subgroups.md
      - Effects in a fit's graphs: effects.md
      - Predict and impute: prediction.md
      - Plot and report: plots.md
      - Compose with NumPyro: composition.md
      - Fit large tables: large-tables.md
  - Reference:
      - API: api.md
      - Command line: command-line.md
      - Model: model.md
      - Files and ArviZ: saving.md
      - Architecture: architecture.md
  - Evidence:
      - Trials: trials.md
      - Studies: studies.md
      - Benchmarks: benchmarks.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            force_inspection: true  # the package loads its names lazily, so its source lists none
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
