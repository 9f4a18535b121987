site_name: probsolvers
strict: true
nav:
  - Start: index.md
  - Guides:
      - How wrong is my solve?: error_bars.md
      - Train a neural ODE: training.md
      - Infer parameters: parameters.md
      - Forecast from data: forecast.md
      - Stiff problems and long series: stiff.md
  - Methods: methods.md
  - Limits: limits.md
  - Diffrax and saving: compatibility.md
  - Benchmarks: benchmarks.md
  - API: api.md
  - Contributing: contributing.md
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: mkdocs
  navigation_depth: 3

# In strict mode a warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/signatures.py]
            docstring_style: null  # The docstrings are plain Markdown.
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            members: false
            inherited_members: [step_to]
            show_if_no_docstring: true
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 80
