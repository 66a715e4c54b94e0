site_name: jaxopt_sqp
site_description: Smooth nonlinear constrained optimisation in JAX
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages can be opened as files
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
not_in_nav: examples/*
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

extra_css: [site.css]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

# docs/hooks.py makes index.md and the pages under reference/.
nav:
  - Home: index.md
  - First steps:
      - getting_started.md
      - problems.md
      - statuses.md
      - recipes.md
  - Kinds of problem:
      - fitting.md
      - black_boxes.md
      - global_search.md
      - large.md
      - control.md
  - With JAX:
      - derivatives.md
      - batches.md
      - networks.md
      - optax.md
      - execution.md
  - From other libraries:
      - scipy.md
      - jax_libraries.md
  - The solvers:
      - methods.md
      - optimality.md
      - extending.md
      - benchmarks.md
  - API reference:
      - api.md
      - reference/jaxopt_sqp.md
      - reference/jaxopt_sqp.control.md
      - reference/jaxopt_sqp.optax.md
      - reference/jaxopt_sqp.scipy.md
      - reference/jaxopt_sqp.plot.md
      - reference/jaxopt_sqp.parts.md
      - reference/jaxopt_sqp.blocks.md
  - For contributors:
      - architecture.md
      - algorithms.md
      - traces.md
      - defaults.md
