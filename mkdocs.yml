site_name: snn-jax
site_description: Deep spiking neural networks that are accurate in few time steps
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Start: index.md
  - The method: method.md
  - The core: core.md
  - Spiking layers for Flax: flax.md
  - Bring your own:
      - Any network, with graded spikes: graded.md
      - Video: video.md
      - A trained network: importing.md
      - A network to train: own-network.md
      - Your own neuron: own-neuron.md
      - Data: data.md
      - Events and sequences: events.md
      - Signals and regression: signals.md
  - Few steps: few-steps.md
  - Sweeps and tables: sweeps.md
  - Colab, GPUs and TPUs: accelerators.md
  - Export: export.md
  - Look inside: inspecting.md
  - Troubleshooting: troubleshooting.md
  - Results:
      - Accuracy and energy: results.md
      - Speed and memory: performance.md
      - Differences from the paper: paper.md
  - Reference:
      - Commands and run folders: runs.md
      - Configuration: configuration.md
      - The report and its energy: report.md
      - Python:
          - Overview: api.md
          - The core and the Flax layers: api/core.md
          - Whole runs: api/runs.md
          - Stages: api/stages.md
          - Simulation: api/simulation.md
          - Neurons, encoders and losses: api/extending.md
          - Models: api/models.md
          - Data: api/data.md
          - Reports and figures: api/report.md
      - Architecture: architecture.md
      - Upgrading: changelog.md

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
extra_css: [site/style.css]
hooks: [docs/site/hooks.py]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search:
      # By default a word in brackets, or before a semicolon, is not found.
      separator: '[\s\-,:;!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            extensions: [docs/site/signatures.py]
            members: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
