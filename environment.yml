# conda env create -f environment.yml, from the checkout. pip then installs the pinned versions.
name: hjb_ac
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
      - -c constraints.txt
      - -e .[dev]
