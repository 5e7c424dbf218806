site_name: torchwot
site_description: Certified, batched, differentiable weak optimal transport for PyTorch
strict: true
use_directory_urls: false  # so that the site also opens from a folder

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/weak-transport.md
      - tutorials/training.md
      - tutorials/wages.md
      - tutorials/counterfactuals.md
  - The library:
      - costs.md
      - solutions.md
      - gradients.md
      - writing-a-cost.md
      - methods.md
      - warm-starts.md
      - large-problems.md
      - backends.md
      - gpu.md
      - from-pot.md
  - Economics:
      - economics.md
      - estimation.md
      - command-line.md
      - tables.md
      - sweeps.md
  - Evidence:
      - paper.md
      - experiments.md
      - performance.md
  - Reference:
      - api.md
      - reference/torchwot.md
      - reference/costs.md
      - reference/solvers.md
      - reference/economics.md
      - reference/sweeps.md
  - Development:
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 3

extra_css: [site.css]

hooks: [scripts/site_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source

markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
