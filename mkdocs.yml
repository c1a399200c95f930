# `make site` builds the manual into site/. The order of the pages is that of the README.
site_name: hpcmf
use_directory_urls: false # so that a page's links are relative to its folder, as on GitHub
strict: true
hooks: [scripts/site_hooks.py]
watch: [README.md, hpcmf]

theme:
  name: material
  font: false # nothing is fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub's

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
