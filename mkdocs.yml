site_name: jaxcred
site_description: Actuarial credibility in JAX
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
hooks: [docs/hooks.py, docs/reference.py]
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
  - api.md
  - engine.md
