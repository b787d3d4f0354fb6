site_name: rdmcore
site_description: Propagate one-electron reduced density matrices from their own past
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/equations.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

validation:
  nav: {omitted_files: warn}
  links: {anchors: warn, unrecognized_links: warn}

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_", "!^(to|from)_tree$"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorial.md
      - first-molecule.md
      - first-model.md
      - first-functional.md
  - How to:
      - choosing.md
      - inputs.md
      - large-systems.md
      - fields.md
      - reading-files.md
      - memory.md
      - histories.md
      - spectra.md
      - helium-harmonics.md
      - moving-hole.md
      - correlation.md
      - kohn-sham.md
      - learning.md
      - functionals.md
      - fitting.md
      - score.md
      - measuring-memory.md
      - command-line.md
      - clusters.md
      - gpus.md
  - Explanations:
      - method.md
      - theory.md
      - memory-study.md
      - paper.md
      - benchmarks.md
      - learning-benchmarks.md
      - architecture.md
  - Reference:
      - reference/systems.md
      - reference/fields.md
      - reference/runs.md
      - reference/memory.md
      - reference/analysis.md
      - reference/learning.md
      - reference/functionals.md
      - reference/score.md
      - reference/studies.md
      - reference/plots.md
      - reference/linear.md
      - file-formats.md
      - limits.md
