site_name: fedsim
site_description: Causal mediation analysis with survival outcomes, across hospitals
site_dir: build/site
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/docstring_examples.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            filters: ["!^_"]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorials:
      - first-analysis.md
      - tutorial.md
  - Guides:
      - planning.md
      - data.md
      - tables.md
      - writing-up.md
      - r.md
      - analyst.md
      - steward.md
      - simulations.md
      - clusters.md
      - extending.md
  - Explanation:
      - concepts.md
      - questions.md
      - self-checks.md
      - method.md
      - course.md
      - sampling.md
      - privacy.md
      - disclosure.md
      - differential-privacy.md
      - communication.md
      - architecture.md
  - Reference:
      - study-file.md
      - python-api.md
      - reference.md
      - results.md
      - scenarios.md
      - formulas.md
      - exchange.md
      - validation.md
      - table1.md
      - benchmarks.md
