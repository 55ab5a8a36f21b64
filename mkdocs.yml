site_name: pyroverma
theme: readthedocs
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: tutorials/*
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: sphinx
            docstring_options: {warn_unknown_params: false}
            inherited_members: true
            show_root_toc_entry: false
            show_source: false
nav:
  - Home: index.md
  - tutorials/index.md
  - Using it: [cohorts.md, cohort-files.md, policies.md, peers.md, inputs.md, api.md, cli.md, reports.md]
  - Pyro: [models.md, fitting.md, studies.md]
  - Trusting it: [doubt.md, method.md, intervals.md, limits.md, speed.md]
  - Looking up: [glossary.md, reference.md]
  - Changing it: [architecture.md, CONTRIBUTING.md]
