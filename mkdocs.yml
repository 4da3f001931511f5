site_name: belieftorch
site_description: Belief-function (Dempster-Shafer) classification as batched PyTorch tensors
# Links then name files, so the pages also open without a server. The search needs one.
use_directory_urls: false
exclude_docs: "*.py"
hooks:
  - docs/hooks.py

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

markdown_extensions:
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
          options:
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            inherited_members: [forward, novelty_score]
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start here: index.md
  - Photos and text:
      - From a few examples: photos-and-text.md
      - From class names: few-labels.md
      - On your own network: heads.md
  - Tables and sensors:
      - Classify a table: estimators.md
      - Fuse several sources: sources.md
  - Using the answers:
      - Sets, rejection and wrong labels: decisions.md
      - Error rates and drift: at-work.md
  - Without code:
      - The command line: command-line.md
      - Table files and saved models: files.md
  - Research:
      - Benchmark a few-shot method: few-shot.md
      - The most accurate heads: accuracy.md
      - Belief functions: beliefs.md
      - Reproducing the paper: reproduction.md
  - Reference:
      - Speed, memory and GPUs: performance.md
      - Architecture: architecture.md
      - API: api.md
      - Changelog: CHANGELOG.md
