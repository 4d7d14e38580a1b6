site_name: crabpgm
site_description: Beam planning for mmWave base stations, and inference in Markov random fields
strict: true
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false

extra_css:
  - site.css

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_labels: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorial-planning.md
      - tutorial-inference.md
  - Recipes: recipes.md
  - Reference:
      - api.md
      - planners.md
      - schedules.md
      - simulation.md
      - maps.md
      - import.md
      - traces.md
      - buildings.md
      - sumo.md
      - raytracing.md
      - formats.md
      - toolkit.md
      - inference.md
      - fitting.md
      - uai.md
      - performance.md
      - glossary.md
  - Explanations:
      - evaluation.md
      - radio-model.md
      - channel-3gpp.md
      - method.md
      - agents.md
      - engine.md
      - architecture.md
