site_name: stcluster
site_description: Bayesian space-time clustering models in JAX
strict: true
use_directory_urls: false  # so that the site also opens from disk
hooks: [docs/tools/hooks.py]  # paths below start from the repository's root
watch: [README.md, models, kernels, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  palette: { primary: blue grey, accent: indigo }
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra_css: [docs/tools/site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Home: README.md
  - Start:
      - Tutorial: docs/tutorial.md
      - docs/choosing.md
      - docs/coming-from.md
      - docs/glossary.md
  - Models:
      - Spanning tree: models/spanning_tree.md
      - CAR: models/car.md
      - DLNM: models/dlnm.md
      - Dynamic mixture: models/dynamic_mixture.md
      - docs/own-models.md
      - Notebooks:
          - Spanning tree: notebooks/spanning_tree.md
          - CAR: notebooks/car.md
          - DLNM: notebooks/dlnm.md
          - Dynamic mixture: notebooks/dynamic_mixture.md
          - Your own model: notebooks/own_model.md
          - A validated forecast: notebooks/forecast.md
  - Input:
      - docs/data.md
      - docs/maps.md
      - docs/crossbasis.md
  - Fitting:
      - docs/sampling.md
      - docs/warnings.md
      - docs/checkpoints.md
      - docs/parallel.md
      - docs/command-line.md
  - Results:
      - docs/results.md
      - docs/tables.md
      - docs/prediction.md
      - docs/comparison.md
      - docs/cross-validation.md
      - docs/lagged-effects.md
      - docs/dynamic-clusters.md
  - Reference:
      - docs/api.md
      - docs/validation.md
      - docs/performance.md
      - docs/upgrading.md
  - Inside:
      - docs/architecture.md
      - docs/extending.md
      - Kernels:
          - Overview: kernels/README.md
          - kernels/edge_flip.md
          - kernels/birth_death.md
          - kernels/boundary.md
          - kernels/tree_resampling.md
          - kernels/allocation.md
          - kernels/hybrid.md
          - kernels/cluster_hybrid.md
          - kernels/subtrees.md
          - kernels/jumps.md
