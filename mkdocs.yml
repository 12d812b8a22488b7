site_name: jaxcred
site_description: Actuarial credibility in JAX
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
hooks: [docs/hooks.py]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {use_pygments: false}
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
  - migrating.md
  - Pricing a portfolio:
      - tutorial.md
      - rate-review.md
      - choosing.md
      - renewals.md
      - glm.md
      - complement.md
      - correlated.md
      - tariffs.md
      - review.md
      - intervals.md
  - Credibility as the papers have it:
      - limited-fluctuation.md
      - linear-credibility.md
      - bayes.md
      - mixed-models.md
      - full-credibility.md
      - cglm.md
      - mortality.md
      - reserving.md
      - graduation.md
      - persistency.md
  - Research with JAX:
      - research-tutorial.md
      - own-likelihood.md
      - derivatives.md
      - devices.md
      - engine.md
  - In practice:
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
