# From the root of the repository:
#   docker build --file pipelines/kubernetes/Dockerfile --tag whl-dask:local .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY whl_dask /source/whl_dask
RUN pip install --no-cache-dir /source
# Compiled kernels need a folder that any user of the image can write to.
ENV NUMBA_CACHE_DIR=/tmp/numba
