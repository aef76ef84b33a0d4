# The manual as a site. Zensical builds it: python bootstrap.py docs
site_name: dgsim
use_directory_urls: false  # so that the built site also opens from a folder
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [site.css]
plugins: [search, offline]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here: index.md
  - Getting a model in: models.md
  - Guides:
      - Site and size generation: guides/site-and-size.md
      - Publish hosting capacity: guides/hosting-capacity.md
      - Answer a connection request: guides/connection-request.md
      - Fix an overloaded feeder: guides/least-cost.md
      - Script your own controller: guides/controller.md
      - Check against CYME or PowerFactory: guides/other-tools.md
  - Reference:
      - Study file: study-file.md
      - Commands: commands.md
      - Python: python.md
      - Python names: api.md
      - Tables and weather: files.md
      - Result folder: results.md
      - Report: report.md
      - Comparing with another tool: compare.md
      - Bundled feeders: cases.md
      - Workers and resuming: scale.md
      - Glossary: glossary.md
  - Method:
      - States, limits and the search: method.md
      - How a model is solved: solving.md
      - Hosting capacity: hosting.md
      - Screens and remedies: connect.md
      - Smart inverters: inverters.md
      - Hour by hour: hourly.md
      - Storage: storage.md
      - Money: money.md
      - Methods from the literature: features.md
      - Validation: validation.md
      - Performance: performance.md
  - For developers:
      - The code: development.md
      - Test data: test-data.md
