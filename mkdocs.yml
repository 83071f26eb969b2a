site_name: ase-cgcnn
# Pages open from the disk, with no server, and load nothing from the network.
use_directory_urls: false
theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, content.code.copy, toc.integrate]

extra_css: [site.css]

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
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

# index.md, notebook.md, commands.md, api.md and licence.md come from the hook.
nav:
  - Home: index.md
  - Find materials:
      - Tutorial: tutorial.md
      - Searching: search.md
      - Screening: screening.md
      - Input files: input.md
      - Stability: stability.md
      - Relaxing and DFT: dft.md
      - Site energies: site-energies.md
      - Calculator and Python: python.md
      - Training: training.md
  - Judge the numbers:
      - When not to trust it: limits.md
      - Accuracy and speed: accuracy.md
      - The method: method.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - Notebook: notebook.md
      - Model cards: model-cards.md
      - Upgrading: upgrading.md
      - Licence: licence.md
  - Contributors:
      - Architecture: architecture.md
      - Retraining: retraining.md
