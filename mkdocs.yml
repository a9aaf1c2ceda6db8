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
  - Tutorials:
      - install.md
      - tutorial.md
      - gallery.md
  - How-to guides:
      - problems.md
      - shapes.md
      - programs.md
      - own-code.md
      - own-files.md
      - sensors.md
      - correct.md
      - loop.md
      - ensembles.md
      - gradients.md
      - sampled-optima.md
      - beyond-linear.md
      - hyperparameters.md
      - own-covariance.md
      - explorer.md
      - results.md
      - saving.md
      - large-problems.md
      - cluster.md
      - developing.md
  - Explanation:
      - method.md
      - accuracy.md
      - theory.md
      - correlation-length.md
      - paper.md
      - performance.md
  - Reference:
      - reference.md
      - sola.md
