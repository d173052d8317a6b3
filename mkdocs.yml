site_name: harq-gym
site_dir: build/site
strict: true
# Pages keep the places that they have in the repository, so relative links work in both.
use_directory_urls: false
hooks: [docs/site_hooks.py]
watch: [README.md]

nav:
  - Start:
      - Home: README.md
      - docs/for-rl.md
      - docs/concepts.md
      - docs/tutorial.md
      - docs/tutorial-downlink.md
  - Guides:
      - docs/commands.md
      - docs/training.md
      - docs/recipes.md
      - docs/every-link.md
      - docs/export.md
      - docs/olla.md
      - docs/deadlines.md
      - docs/cell.md
      - docs/own-rule.md
      - docs/own-algorithm.md
      - docs/own-link.md
      - docs/paper.md
  - Reference:
      - docs/environments.md
      - docs/links.md
      - docs/protocols.md
      - docs/baselines.md
      - docs/downlink.md
      - docs/downlink-baselines.md
      - docs/scores.md
      - docs/benchmark.md
      - docs/integrations.md
      - docs/files.md
      - docs/formats.md
  - Results:
      - docs/results-protocols.md
      - docs/results-downlink.md
      - docs/results-ranges.md
      - docs/results-cell.md
      - docs/results-learners.md
      - docs/speed.md
  - Development:
      - docs/development.md

validation:
  nav:
    omitted_files: warn
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

theme:
  name: readthedocs
  highlightjs: false # It would be loaded from another host.
  navigation_depth: 3
extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # GitHub's anchors
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      # Queries are not split at . or _, so an index that is would never match max_outage.
      separator: '[\s\-=(),/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [build/api]
          options:
            extensions:
              - unpack_typeddict
              - docs/site_hooks.py:Docstrings
              - docs/site_hooks.py:Declarations
            docstring_options: { warnings: false } # of style; a broken link still fails
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 1
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            inherited_members: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
