site_name: jaxcred
site_description: Actuarial credibility in JAX
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  links:
    anchors: warn
nav:
  - Methods:
      - limited-fluctuation.md
      - linear-credibility.md
      - full-credibility.md
      - cglm.md
      - mortality.md
      - reserving.md
      - graduation.md
  - In practice:
      - files.md
      - command.md
      - saving.md
      - plots.md
      - limits.md
