site_name: lot
strict: true
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - toc: {slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, merge_init_into_class: true}
nav:
  - index.md
  - tutorial.md
  - own-data.md
  - choosing.md
  - plans.md
  - batches.md
  - two-assays.md
  - generating.md
  - solvers.md
  - troubleshooting.md
  - clusters.md
  - cli.md
  - api.md
  - lightning.md
  - reference.md
  - method.md
  - performance.md
  - accuracy.md
  - experiments.md
  - architecture.md
  - CONTRIBUTING.md
