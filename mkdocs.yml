site_name: unfolded-vfem
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: hooks/
hooks: [docs/hooks/notebooks.py, docs/hooks/equations.py, docs/hooks/settings.py]
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            show_labels: false
            show_attribute_values: false
            members_order: source
            # The members that users call. Records list all of theirs with `filters: public`.
            filters:
              - ^(forward|encode|report|start|replace|select|to|inverse|random|rate|coded_length)$
              - ^(from_octal|named|from_file|nr|lte|comb|place|observe|generic|fit|draw|cleared)$
              - ^(from_sionna|payload_bits|in_slot|transmit|on_layers|to_samples|to_grid|adapt)$
              - ^(receive|allocations|predict|error_db|posterior|evidence|free_energy|offsets)$
              - ^(to_markdown|to_latex|to_csv|save|sample_noise|scaled_response)$

nav:
  - Overview: index.md
  - First steps:
      - start/concepts.md
      - start/first-receiver.md
      - start/paper.md
      - Notebooks:
          - tutorials/index.md
          - tutorials/1-ber-curve.ipynb
          - tutorials/2-train-save-evaluate.ipynb
          - tutorials/3-your-own-parts.ipynb
          - tutorials/4-sionna-slot.ipynb
          - tutorials/5-mmnet.ipynb
          - tutorials/6-inside-sionna.ipynb
          - tutorials/7-learning-from-slots.ipynb
  - How to:
      - how-to/experiments.md
      - how-to/training.md
      - how-to/impairments.md
      - how-to/codes.md
      - how-to/detectors.md
      - how-to/extending.md
      - how-to/pytorch.md
      - how-to/sionna.md
      - how-to/ofdm.md
      - how-to/offsets.md
      - how-to/interference.md
      - how-to/pusch.md
      - how-to/learning.md
      - how-to/recordings.md
      - how-to/pusch-recordings.md
  - Results:
      - results/paper.md
      - results/detectors.md
      - results/training.md
      - results/ofdm.md
      - results/pusch.md
      - results/speed.md
  - Reference:
      - Python:
          - reference/api/index.md
          - reference/api/signals.md
          - reference/api/codes.md
          - reference/api/detectors.md
          - reference/api/estimators.md
          - reference/api/receiver.md
          - reference/api/stages.md
          - reference/api/pusch.md
          - reference/api/tasks.md
          - reference/api/sionna.md
      - reference/settings.md
      - reference/conventions.md
      - reference/file-formats.md
      - reference/derivations.md
      - reference/architecture.md
