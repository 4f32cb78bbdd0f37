site_name: otframe
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [wide.css]
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Concepts: concepts.md
      - Conventions: conventions.md
      - Coming from other libraries: coming-from.md
      - Gallery: gallery.md
  - Problems:
      - Balanced: problems/balanced.md
      - Lines and circles: problems/line.md
      - Grids, graphs and large clouds: geometries.md
      - Gaussians and mixtures: problems/gaussians.md
      - Semi-discrete: problems/semi-discrete.md
      - Unbalanced and partial: problems/unbalanced.md
      - Bottleneck: problems/bottleneck.md
      - Barycenters: problems/barycenter.md
      - Multi-marginal: problems/multimarginal.md
      - Gromov-Wasserstein: problems/gromov.md
      - Quantum: problems/quantum.md
      - Sliced: problems/sliced.md
      - Spectral: problems/spectral.md
      - Weak: problems/weak.md
      - Quantization: problems/quantization.md
      - Inverse: problems/inverse.md
      - Robust: problems/robust.md
      - Dynamic: problems/dynamic.md
  - Using it:
      - Choosing a solver: solvers.md
      - Plans: plans.md
      - Divergences: divergences.md
      - Losses: losses.md
      - Gradients: gradients.md
      - Batches: batches.md
      - Linear OT: linear-ot.md
      - Flows: flows.md
      - Pictures: pictures.md
      - scikit-learn: scikit-learn.md
      - Backends: backends.md
      - More than one machine: distributed.md
  - Reference:
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - Extending: extending.md
      - Architecture: architecture.md
      - API: reference.md
