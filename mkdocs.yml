site_name: sisqo-pde
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages also open as files
hooks: [scripts/site_hooks.py]
watch: [README.md, problems, sisqo_pde]
not_in_nav: /source/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # no request to another host
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    primary: blue grey
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 2 }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # read the source; do not start MPI
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Tutorial:
      - Overview: index.md
      - install.md
      - tutorial.md
      - gallery.md
      - coming-from.md
  - How to:
      - problems.md
      - bounds.md
      - time.md
      - shapes.md
      - densities.md
      - files.md
      - sampling.md
      - random.md
      - posterior.md
      - levels.md
      - cluster.md
      - reduced.md
      - programs.md
  - Explanation:
      - method.md
      - performance.md
      - robustness.md
      - paper.md
      - architecture.md
  - Reference:
      - command.md
      - options.md
      - reference.md
      - repertoire.md
      - CHANGELOG.md
