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
  - Contents: contents.md
  - Tutorial: tutorial.md
  - Jobs:
      - batches.md
      - labels.md
      - two-assays.md
      - treatments.md
      - time.md
      - generating.md
      - loss.md
      - scaling.md
  - Reference:
      - own-data.md
      - choosing.md
      - plans.md
      - troubleshooting.md
      - cli.md
      - api.md
      - reference.md
      - solvers.md
      - lightning.md
      - clusters.md
      - method.md
      - performance.md
      - accuracy.md
      - experiments.md
      - architecture.md
      - CONTRIBUTING.md
