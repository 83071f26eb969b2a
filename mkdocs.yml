site_name: ase-cgcnn
# Pages open from the disk, with no server, and load nothing from the network.
use_directory_urls: false
theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, content.code.copy]

hooks: [docs/generate_pages.py]
exclude_docs: |
  /*.py
  __pycache__/
watch: [README.md, ase_cgcnn, cli]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            members: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

# index.md, notebook.md, commands.md, api.md and licence.md come from the hook.
nav:
  - Home: index.md
  - Start here:
      - What a CGCNN is: concepts.md
      - Tutorial: tutorial.md
      - When not to trust it: limits.md
      - Notebook: notebook.md
  - Use:
      - Searching: search.md
      - Screening: screening.md
      - Stability: stability.md
      - Unrelaxed crystals: unrelaxed.md
      - Site energies: site-energies.md
      - Embeddings: embeddings.md
      - Calculator and Python: python.md
      - Structure files: input.md
      - Archives, tables and runs: collections.md
      - The Materials Project: materials-project.md
      - Training: training.md
      - GPUs and clusters: clusters.md
  - Evidence:
      - Models and accuracy: models.md
      - Model cards: model-cards.md
      - The method: method.md
      - The perovskite study: perovskites.md
      - Speed: speed.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - Checkpoint and store formats: file-formats.md
      - Coming from version 0.1: upgrading.md
      - Retraining the shipped models: retraining.md
      - Architecture: architecture.md
      - Licence: licence.md
