name: uqlib
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - jupyterlab
  - numpy
  - scipy
  - scikit-learn
  - emcee
  - seaborn
  - papermill
  - nbval
  - arviz
  - distributed
  - filelock
  - h5netcdf
  - h5py
  - numba
  - openpyxl
  - psutil
  - pytest-xdist
  - swmm-toolkit
  - tqdm
  - xarray
  - pip
  - pip:
      - -e .
