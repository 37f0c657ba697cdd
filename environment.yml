# The FEniCS project's own build, with all that fem_instanton, its tests and its manual need.
# `./run` installs this for you. For conda, mamba or pixi, see docs/installation.md.
name: fem_instanton
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc[build=real*]
  - slepc4py
  - mpich  # or openmpi
  - c-compiler  # forms are compiled
  - mesalib  # pictures without a screen
  - cffi
  - filelock
  - h5py
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  - numpy>=2
  - pillow
  - pip
  - psutil
  - pyvista>=0.46
  - rich>=14.1
  - scipy
  - setuptools>=77
  - sqlite>=3.40  # an older one, which pyvista allows, overwrites the library that Python needs
  - threadpoolctl
  # Tests, checks and the manual. The checkers are pinned, as their verdicts change by release.
  - furo
  - hypothesis
  - ipykernel
  - mypy=1.20
  - myst-parser
  - pytest
  - pytest-xdist
  - ruff=0.16
  - sphinx
  - pip:
      - import-linter>=2.18
