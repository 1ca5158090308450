site_name: flexkrylov
site_description: Flexible Krylov solvers, and image deblurring on CPU and GPU
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - photographers.md
  - astronomers.md
  - microscopists.md
  - maps-and-slides.md
  - deblurring.md
  - model.md
  - algorithms.md
  - varying.md
  - files.md
  - large-images.md
  - gpu.md
  - solvers.md
  - minimize.md
  - tomography.md
  - mpi.md
  - extending.md
  - coming-from.md
  - benchmarks.md
  - paper.md
  - api.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - tables
plugins:
  - search
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
