site_name: probsolvers
nav:
  - index.md
  - solvers.md
  - posterior.md
  - gradients.md
  - limits.md
  - benchmarks.md
  - design.md
