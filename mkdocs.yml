site_name: dfo
site_description: Optimisation of expensive, noisy, failing or unsafe black boxes

theme:
  name: material
  font: false  # the site loads nothing from the network
  features: [content.code.copy, navigation.sections, toc.integrate]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light mode}

extra_css: [tables.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [packages/*/src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

# What a run of an example leaves.
exclude_docs: |
  *.jsonl
  *.runs/

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Start: index.md
  - Tasks:
      - simulator.md
      - reuse.md
      - fits.md
      - campaigns.md
      - trade_offs.md
      - long_runs.md
      - slurm.md
      - switching.md
      - frameworks.md
  - Solvers:
      - solvers/log_ds.md
      - solvers/pareto_front.md
      - solvers/rsqp.md
      - solvers/burke_han.md
      - solvers/log_dfl.md
      - solvers/lam.md
      - solvers/stochastic_sqp.md
      - solvers/szo_qq.md
      - solvers/outer_approximation.md
  - Reference:
      - interface.md
      - success.md
      - variables.md
      - command.md
      - studies.md
      - nomad_files.md
      - programs.md
      - journal.md
      - limits.md
      - api.md
  - Background:
      - benchmarks.md
      - methods.md
      - safety_proofs.md
      - architecture.md
