site_name: jaxmfenkf
theme: readthedocs
exclude_docs: "*.py"
nav:
  - index.md
  - Try it: getting-started.md
  - Use my JAX model: own-models.md
  - Use my Fortran model:
      - veros.md
      - raven.md
      - cycling.md
      - forecasts.md
      - offline.md
      - families.md
  - Fit parameters: inversion.md
  - Read my observations: observations.md
  - Choose a filter: choosing-a-filter.md
  - Do without a second model: emulators.md
  - Try my own idea: extending.md
  - Sweep: sweeps.md
  - Tune: tuning.md
  - Use a cluster: clusters.md
  - Find out what is wrong: troubleshooting.md
  - Reference:
      - configuration.md
      - files.md
      - api.md
      - method.md
      - results.md
      - performance.md
      - glossary.md
      - architecture.md
      - adding-a-family.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # The filters' docstrings are put together on import.
            docstring_options: { warnings: false }
            docstring_section_style: list
            heading_level: 3
            members: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            merge_init_into_class: true
