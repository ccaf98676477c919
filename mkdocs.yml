site_name: bigms
site_description: Maximum score classification on large, weighted, clustered surveys
strict: true
site_dir: build/site
# The pages then link as they do when read as plain files, and the site opens from a disk.
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - tutorial.md
  - Set up a job: [data.md, models.md]
  - Act on it: [results.md, targeting.md, rates.md]
  - Schedule it: [operations.md, benchmarks.md]
  - Judge it: [method.md, validation.md]
  - Change it: [architecture.md]
  - Look up: [commands.md, api.md, job-keys.md, output-tables.md]
