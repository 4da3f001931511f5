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
  - Start here:
      - Overview: index.md
      - Tutorial: tutorial.md
      - When to use something else: peers.md
  - Guides:
      - Photos and text: photos-and-text.md
      - Few labels: few-labels.md
      - Estimators for tables: estimators.md
      - Several sources: sources.md
      - Decisions: decisions.md
      - A model at work: at-work.md
      - Doubtful labels: labels.md
      - Plots: plots.md
      - Heads: heads.md
      - Backbones: backbones.md
      - Batch inference: inference.md
      - Many files: many-files.md
      - Few-shot evaluation: few-shot.md
      - Features: features.md
  - Concepts:
      - Belief, plausibility and conflict: beliefs.md
      - The maths: maths.md
      - Mixtures and attribute fusion: mixtures.md
      - BestHead: accuracy.md
      - The transductive head: transductive.md
      - Tuning for tables: tuning.md
      - Architecture: architecture.md
  - Reference:
      - The command line: command-line.md
      - Table files: tables.md
      - Saved models: saved-models.md
      - Published baselines: baselines.md
      - Performance: performance.md
      - Reproducing the paper: reproduction.md
      - Changelog: CHANGELOG.md
      - API:
          - Overview: api.md
          - Photos, text and backbones: api/backbones.md
          - Estimators: api/estimators.md
          - Heads: api/heads.md
          - Tuned heads: api/tuned.md
          - Sources: api/sources.md
          - Decisions: api/decision.md
          - Mass functions: api/mass.md
          - Transforms: api/transforms.md
          - Plots: api/plot.md
          - Saving and loading: api/persistence.md
          - Batch scoring: api/batch.md
          - Files: api/io.md
          - Search and mixtures: api/kernels.md
          - Runtime: api/runtime.md
          - Few-shot evaluation: api/fewshot.md
          - Published baselines: api/baselines.md
