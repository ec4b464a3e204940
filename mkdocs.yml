site_name: jaxfish
strict: true
theme: { name: readthedocs, highlightjs: false, navigation_depth: 2 }
hooks: [docs/hooks.py]
extra_css: [style.css]
exclude_docs: "*.py"
use_directory_urls: false # So that the built site can be read from a folder, without a server.
validation: { anchors: warn }
markdown_extensions: [attr_list]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: false
            show_source: false
            show_root_heading: false
            show_root_toc_entry: false
            heading_level: 3
            show_bases: false
            filters: ["!^_"]
            separate_signature: true
            line_length: 100
            docstring_section_style: list
            docstring_options: { warnings: false }
nav:
  - Introduction: index.md
  - Tutorials:
      - assess-a-stock.md
      - assess-from-ages.md
      - manage-a-community.md
      - test-a-rule.md
  - Using Python:
      - verbs.md
      - jax-for-r.md
  - Tasks:
      - files.md
      - assessing.md
      - runs.md
      - report.md
      - ages.md
      - fitting.md
      - optimizing.md
      - control-rules.md
      - assessed-rules.md
      - community-commands.md
      - mixed-fisheries.md
      - forcing.md
      - sensitivity.md
      - sweeps.md
      - extending.md
  - Models:
      - surplus-production.md
      - state-space.md
      - annual-state-space.md
      - catch-at-age.md
      - seasons.md
      - food-chain.md
      - size-structured.md
      - size-spectrum.md
      - community.md
  - Coming from R:
      - from-spict.md
      - from-sam.md
  - Reference:
      - api.md
      - api-topics.md
      - api-results.md
  - About:
      - published.md
      - benchmarks.md
      - limits.md
      - architecture.md
      - changelog.md
