site_name: torchrls
site_description: Recursive least squares for PyTorch
site_dir: out/site
strict: true
use_directory_urls: false
exclude_docs: site/*.py
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            members_order: source
            line_length: 100
            merge_init_into_class: true
            modernize_annotations: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/head.md
      - tutorials/fleet.md
      - tutorials/monitor.md
  - Estimators:
      - api.md
      - methods.md
      - data.md
      - ensemble.md
      - uncertainty.md
      - statistics.md
      - identification.md
  - Networks:
      - head.md
      - classifiers.md
      - forecasting.md
      - lightning.md
      - training.md
  - In depth:
      - devices.md
      - numerics.md
      - performance.md
      - papers.md
      - examples.md
      - migrating.md
  - Reference:
      - reference/estimator.md
      - reference/parts.md
      - reference/adapting.md
      - reference/sysid.md
      - reference/functional.md
      - reference/lightning.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
