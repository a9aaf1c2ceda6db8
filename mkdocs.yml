site_name: hdsa_dolfinx
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
use_directory_urls: false
extra_css: [style.css]
hooks: [scripts/gallery.py]
markdown_extensions: [attr_list, tables, fenced_code, toc]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
nav:
  - index.md
  - Start here:
      - install.md
      - tutorial.md
  - Your high-fidelity model:
      - loop.md
      - programs.md
      - own-files.md
      - sensors.md
  - Your low-fidelity model:
      - problems.md
      - shapes.md
      - ensembles.md
      - own-code.md
      - gallery.md
  - The answer:
      - correct.md
      - results.md
      - explorer.md
      - saving.md
  - Going further:
      - gradients.md
      - priors.md
      - large-problems.md
      - cluster.md
      - developing.md
  - Explanation:
      - method.md
      - accuracy.md
      - performance.md
      - theory.md
      - paper.md
  - Reference:
      - reference.md
      - sola.md
