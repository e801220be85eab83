site_name: hbvm_adapters
site_description: Energy-conserving and delay integrators for SciPy, diffrax and ddeint
strict: true
exclude_docs: "*.py"
hooks: [docs/site.py]
validation:
  links: {anchors: warn, unrecognized_links: warn}
  nav: {omitted_files: warn}
not_in_nav: examples/*.md

theme:
  name: readthedocs
  highlightjs: false

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Front ends:
      - solve_ivp.md
      - odeint.md
      - diffrax.md
      - ddeint.md
      - solve_dde.md
      - jax_dde.md
  - Topics:
      - options.md
      - jit.md
      - tracing.md
      - limits.md
      - examples.md
  - Reference:
      - reference.md
      - method.md
      - benchmarks.md
      - architecture.md
