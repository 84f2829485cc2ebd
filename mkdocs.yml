site_name: lcdrl
use_directory_urls: false # so that the pages also open from the disk

nav:
  - Overview: index.md
  - tutorial.md
  - choosing.md
  - alternatives.md
  - Guides: [data.md, logs.md, control.md, memory.md, limits.md, sb3.md, mpc.md, risk.md, runs.md]
  - Reference:
      - api.md
      - reference/models.md
      - reference/agents.md
      - reference/envs.md
      - reference/risk.md
      - reference/estimators.md
  - Background: [method.md, estimator.md, benchmarks.md, architecture.md]

theme:
  font: false # a page contacts no other host
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "!^(to|from)_state$", "!^(settings|measure|distort)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
