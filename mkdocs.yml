site_name: ssfilter
site_description: Fit a state-space model with several engines, and learn which answers to trust
use_directory_urls: false  # so that the built pages also open from a folder
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/command_help.py

theme:
  name: material
  font: false  # the pages then need no network
  features: [content.code.copy, navigation.footer, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - index.md
  - Tutorials:
      - tutorials/stock.md
      - tutorials/own-model.md
      - tutorials/time-series.md
      - tutorials/tracking.md
      - tutorials/epidemic.md
  - How to:
      - how-to/write-a-model.md
      - how-to/read-data.md
      - how-to/fit.md
      - how-to/compare.md
      - how-to/check-a-fit.md
      - how-to/forecast.md
      - how-to/posterior.md
      - how-to/reports.md
      - how-to/panels.md
      - how-to/regimes.md
      - how-to/unusual-noise.md
      - how-to/components.md
      - how-to/studies.md
  - How to, for fisheries:
      - how-to/set-up-a-stock.md
      - how-to/assess-a-stock.md
      - how-to/forecast-a-stock.md
      - how-to/classical.md
      - how-to/harvest-rules.md
      - how-to/surplus-production.md
      - how-to/mortality.md
  - Reference:
      - terms.md
      - reference/functions.md
      - reference/models.md
      - reference/catalog.md
      - reference/fisheries.md
      - reference/command-line.md
      - reference/tables.md
      - reference/stock-files.md
      - reference/stock-configuration.md
      - reference/advice-file.md
      - reference/limits.md
      - Other packages: reference/other-packages.md
  - Methods:
      - methods/engines.md
      - methods/discrete-states.md
      - methods/estimates.md
      - methods/referee.md
      - methods/posteriors.md
      - methods/stock-model.md
      - methods/assessment.md
  - Evidence:
      - validation.md
      - benchmarks.md
      - study-results.md
  - internals.md
