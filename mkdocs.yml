site_name: unfolded-sbl
site_dir: outputs/site
use_directory_urls: false # so that it opens from the disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_"]
            # A docstring names several arguments in one line, and leaves their types to the signature.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Tutorials: [python.md]
  - How-to guides:
      - data.md
      - apertures.md
      - patterns.md
      - captures.md
      - paths.md
      - sionna.md
      - fdd.md
      - sites.md
      - experiments.md
      - training.md
      - extending.md
  - Explanation: [algorithm.md, architecture.md]
  - Reference: [models.md, results.md, robustness.md, performance.md, api.md]
