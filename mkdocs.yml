site_name: ensemble
site_description: Millions of epidemic simulations, and the parameters that matter in them
strict: true
use_directory_urls: false  # so that the site also opens from a disk, with no server
exclude_docs: "*.py"

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            heading_level: 3

nav:
  - Home: index.md
  - Tutorials:
      - A first study: first-study.md
      - From a paper to a policy: from-a-paper.md
      - Which task answers which question: methods.md
  - Models:
      - Writing a model: models.md
      - Age groups and patches: strata.md
      - SBML: sbml.md
      - The built-in models: catalogue.md
  - Guides:
      - Studies and the command: studies.md
      - Policies: policies.md
      - Data files: data-files.md
      - Python and notebooks: python.md
      - Figures: figures.md
      - Solvers: solvers.md
      - Warnings about meaning: warnings.md
      - Hydra: hydra.md
      - Scaling: scaling.md
      - GPUs: gpu.md
  - Tasks:
      - Time courses: simulate.md
      - Ensembles and Sobol indices: uncertainty.md
      - Shapley, importance and eFAST: sensitivity.md
      - Morris, PRCC and local: morris-prcc-local.md
      - R0: r0.md
      - Formulas: formulas.md
      - Equilibria and sweeps: equilibria.md
      - Domain of attraction: attraction.md
      - Fitting: fit.md
  - Reference:
      - All study keys: keys.md
      - Python API: api.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
      - Benchmarks: benchmarks.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md
