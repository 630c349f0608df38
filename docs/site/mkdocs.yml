# Build with: mkdocs build --strict -f docs/site/mkdocs.yml
site_name: jaxrisk
site_description: Capital, its allocation and its sensitivities for books of dependent risks.
docs_dir: ..
site_dir: ../../site
exclude_docs: /site/
# So that the built pages can be opened from disk.
use_directory_urls: false
# The navigation comes from index.md, and the reference from api.md.
hooks: [pages.py]

theme:
  name: readthedocs
  # Code is coloured when the site is built, so the pages fetch nothing.
  highlightjs: false
  navigation_depth: 3

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: google
            docstring_section_style: list
            # A module's fields are its arguments, which only Equinox knows.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: [examples.py]
            heading_level: 3
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false
