# The conda package of this checkout:
#     rattler-build build --recipe .ci/recipe.yaml --channel conda-forge --output-dir /some/folder
package:
  name: fem_instanton
  version: "0.1.0"

source:
  path: ..

build:
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - fem-instanton = fem_instanton.command.main:main

requirements:
  host:
    - python 3.12.*
    - pip
    - setuptools >=77
  run:
    - python >=3.12
    - fenics-dolfinx 0.11.*
    - petsc * real_*
    - slepc4py
    - c-compiler  # forms are compiled when they are first used
    - mesalib  # pictures without a screen
    - cffi
    - filelock
    - h5py
    - matplotlib-base >=3.8
    - meshio >=5.3.5
    - numpy >=2
    - pillow
    - psutil
    - pyvista >=0.46
    - rich >=14.1
    - scipy
    - setuptools
    - sqlite >=3.40  # an older one, which pyvista allows, overwrites the library that Python needs
    - threadpoolctl

tests:
  - files:
      source:
        - README.md
    script:
      - awk '/^```python/ {inside = 1; next} /^```/ {inside = 0} inside' README.md > example.py
      - python example.py | tee output.txt
      - awk '$1 == "action" {a = $2} END {exit !(a > 15.82 && a < 15.98)}' output.txt  # 15.9 to 0.5 %
      - test -s flip.png
      - python -c "from fem_instanton import library; library.allen_cahn_2d()"  # reads a mesh
      - fem-instanton --help

about:
  summary: Freidlin-Wentzell instantons of SDEs and SPDEs with degenerate noise, on FEniCSx
  license: MIT
  license_file: LICENSE
