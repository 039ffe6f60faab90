site_name: mdpnet
site_description: A benchmark for reinforcement learning on queueing networks
use_directory_urls: false # So that the site opens from a folder too.
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: { warnings: false }
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
hooks: [scripts/site_pages.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start: [tutorial.md, install.md, notation.md]
  - Problems: [presets.md, networks.md, links.md, traces.md, mdp.md]
  - Training: [environment.md, libraries.md, jax.md, training.md, recording.md]
  - Scoring: [suite.md, learning.md, leaderboard.md, judging.md, studies.md]
  - Baselines: [agents.md, bounds.md, paper.md]
  - Reference: [api.md, speed.md, architecture.md]
