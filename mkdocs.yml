site_name: wormfit
site_dir: build/site
theme: readthedocs
exclude_docs: "*.py"
validation: { anchors: warn, unrecognized_links: warn, omitted_files: warn }
not_in_nav: models/*
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [inference]
          options: { show_source: false, show_root_toc_entry: false, docstring_options: { warnings: false } }
nav:
  - index.md
  - tutorial.md
  - report.md
  - glossary.md
  - Recipes:
      - recipes/herd.md
      - recipes/pools.md
      - recipes/ages.md
      - recipes/schools.md
      - recipes/risk-factors.md
      - recipes/espen.md
      - recipes/plan.md
      - recipes/map.md
      - recipes/village.md
      - recipes/egg-counts.md
      - recipes/outbreak.md
      - recipes/trend.md
      - recipes/weather.md
      - recipes/python.md
      - recipes/r.md
      - recipes/sbml.md
      - recipes/unconverged.md
  - Reference:
      - files.md
      - surveys.md
      - strata.md
      - effects.md
      - over-time.md
      - rounds.md
      - worms.md
      - batches.md
      - maps.md
      - backtests.md
      - programmes.md
      - exchange.md
      - commands.md
      - python.md
      - api.md
      - limits.md
      - methods.md
      - studies.md
      - benchmarks.md
      - architecture.md
