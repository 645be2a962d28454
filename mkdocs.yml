site_name: pymc-dlm
theme: readthedocs
exclude_docs: |
  run_pages.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
markdown_extensions:
  - tables
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - index.md
  - tutorial.md
  - forecasting.md
  - models.md
  - families.md
  - regressors.md
  - impact.md
  - data.md
  - samplers.md
  - priors.md
  - after-the-fit.md
  - many-series.md
  - multivariate.md
  - migrating.md
  - mathematics.md
  - performance.md
  - studies.md
  - glossary.md
  - api.md
  - architecture.md
  - Measurements:
      - results/fits.md
      - results/forecasts.md
      - results/business.md
      - results/ess.md
      - results/gibbs.md
      - results/interweaving.md
      - results/absorbed.md
      - results/families.md
      - results/regressors.md
      - results/impact.md
      - results/kernels.md
      - results/states.md
      - results/multivariate.md
      - results/loadings.md
      - results/pooled.md
      - results/many.md
      - results/many_forecasts.md
      - results/scaling.md
      - results/startup.md
      - results/calibration.md
      - results/mixing.md
      - results/questions.md
      - results/single_move.md
