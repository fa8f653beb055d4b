site_name: rbeim
strict: true
use_directory_urls: false  # so that the pages also open from a folder
exclude_docs: |
  /hooks/
  /board.msh

theme:
  name: material
  font: false  # it would be fetched from another host
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /source/

hooks: [docs/hooks/pages.py]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Learn:
      - method.md
      - Heat: tutorial.md
      - A solid with a shape parameter: tutorial-solid.md
      - A flow: tutorial-flow.md
      - A model in C: tutorial-export.md
      - gallery.md
      - other-libraries.md
  - State a problem:
      - problems.md
      - forms.md
      - outputs.md
      - solids.md
      - flows.md
      - waves.md
      - shapes.md
      - matrices.md
      - input-files.md
  - Build a model:
      - building.md
      - goal.md
      - studies.md
      - large-builds.md
      - solvers.md
  - Use a model:
      - queries.md
      - viewer.md
      - export.md
      - observer.md
      - error-figures.md
      - coercivity.md
      - certified-interpolation.md
  - Plain arrays:
      - toolbox.md
      - choosing-a-method.md
  - Look up:
      - reference.md
      - commands.md
      - performance.md
      - viewer-api.md
      - field-files.md
      - file-format.md
      - architecture.md
