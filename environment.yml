# From the top of the repository: conda env create -f environment.yml && conda activate femconvex
name: femconvex
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py>=3.23
  - mpich
  - libblas=*=*openblas
  - c-compiler
  - h5py>=3.11
  - matplotlib-base>=3.9
  - numpy>=2
  - openpyxl>=3.1
  - pandas>=2.2.2
  - psutil>=5.9.4
  - pyarrow>=16
  - python-gmsh>=4.13
  - pyvista>=0.47
  - scikit-rf>=1.3
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - vtk>=9.4.2
  - pip
  - pip:
      - .
