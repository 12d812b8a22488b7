site_name: jaxcred
site_description: Actuarial credibility in JAX
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
hooks: [docs/hooks.py]
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/internal_members.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
exclude_docs: |
  *.py
  __pycache__/
validation:
  links:
    anchors: warn
nav:
  - index.md
  - tutorial.md
  - rate-review.md
  - choosing.md
  - migrating.md
  - Methods:
      - glm.md
      - mixed-models.md
      - correlated.md
      - complement.md
      - limited-fluctuation.md
      - linear-credibility.md
      - bayes.md
      - intervals.md
      - full-credibility.md
      - cglm.md
      - mortality.md
      - reserving.md
      - graduation.md
      - renewals.md
      - persistency.md
  - Research:
      - own-likelihood.md
      - derivatives.md
      - devices.md
  - In practice:
      - tariffs.md
      - review.md
      - files.md
      - command.md
      - saving.md
      - plots.md
      - performance.md
      - support.md
      - limits.md
  - Reference:
      - api.md
      - reference/regression.md
      - reference/results.md
      - reference/families.md
      - reference/credibility.md
      - reference/tariffs.md
      - reference/validation.md
      - reference/pricing.md
      - reference/reserving-life.md
      - reference/bayes.md
      - reference/jax.md
      - reference/arrays.md
      - reference/plots.md
      - reference/files.md
  - engine.md
