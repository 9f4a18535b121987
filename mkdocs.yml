site_name: probsolvers
nav:
  - index.md
  - solvers.md
  - posterior.md
  - error_bars.md
  - priors.md
  - chunked.md
  - parallel.md
  - randomised.md
  - gradients.md
  - compatibility.md
  - limits.md
  - benchmarks.md
  - design.md
