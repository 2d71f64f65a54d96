site_name: flagtorch
site_description: Use posterior draws as the prior for new data, without the old data.
use_directory_urls: false
exclude_docs: theme/hooks.py
hooks: [docs/theme/hooks.py]
extra_css: [theme/extra.css]
extra:
  generator: false

theme:
  name: material
  font: false
  palette: { primary: teal, accent: teal }
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            docstring_section_style: list

nav:
  - Start here:
      - What flagtorch does: index.md
      - Install: install.md
      - Update, or refit?: choosing.md
  - Tutorials:
      - From draws to a report: tutorial.md
      - A trial with historical controls: trial.md
      - A time series: series.md
      - Continual learning: continual.md
      - More examples:
          - A multilevel model: examples/multilevel.md
          - PyMC: examples/in_pymc.md
          - NumPyro: examples/in_numpyro.md
          - Stan, in and out: examples/stan_in_and_out.md
          - A slow simulator: examples/slow_simulator.md
  - How to:
      - Before the update:
          - Save draws with log densities: saving.md
          - Write the model in Pyro: models.md
          - Use PyMC, Bambi or NumPyro: languages.md
          - Match groups by label: labels.md
          - Keep variables local: locals.md
          - Change the prior or the model: revising.md
      - After the update:
          - Report a derived quantity: quantities.md
          - Use the result: results.md
          - Export a prior: exporting.md
      - With several holders:
          - Combine separate fits: combining.md
          - Check what draws reveal: privacy.md
          - Run a federation: federation.md
      - For costly models:
          - Use a slow simulator: simulators.md
          - Use a GPU: gpu.md
  - Explanation:
      - How it works:
          - The method: method.md
          - How the prior is fitted: priors.md
          - Synthetic rows: synthetic.md
          - Embeddings: embeddings.md
          - The verdict: verdict.md
      - How well it works:
          - Accuracy: accuracy.md
          - Speed: speed.md
          - The paper, reproduced: paper.md
  - Reference:
      - Python: reference.md
      - Commands: commands.md
      - Files that are read: files.md
      - A report's keys: keys.md
      - The stored format: format.md
      - Glossary: glossary.md
      - Architecture: architecture.md
