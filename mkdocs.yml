# Zensical builds the site from this file.
site_name: braidpde
site_description: PDEs and ODEs, adaptively and in parallel in time, on PETSc
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: make/
theme:
  variant: classic
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - install.md
  - Your equations:
      - tutorials/grid.md
      - shapes.md
      - fluxes.md
      - lumped.md
      - parameters.md
      - tutorials/fem.md
      - tutorials/scipy.md
      - tutorials/ts.md
      - tutorials/stepper.md
      - gallery.md
  - Guides:
      - errors.md
      - ensembles.md
      - derivatives.md
      - tutorials/fit.md
      - periodic.md
      - recipes.md
      - choosing.md
      - compiling.md
      - method.md
      - scaling.md
      - planning.md
      - troubleshooting.md
  - Reference:
      - options.md
      - api.md
      - files.md
      - limits.md
      - performance.md
      - paper.md
      - architecture.md
