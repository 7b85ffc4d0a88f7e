# One image for the scheduler, the workers and the job. From the top of the checkout:
#
#   docker build -f deploy/Dockerfile -t wdcmm-dask:local .

FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY wdcmm_dask wdcmm_dask
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir ".[delta,s3]"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home wdcmm \
    && install -d -o wdcmm -g wdcmm /data
COPY --from=build /opt/venv /opt/venv
WORKDIR /app
COPY jobs/*.toml jobs/sample_graph.py jobs/
COPY deploy/kubernetes/submit.py deploy/kubernetes/
# The package's folder is read-only to this user, so compiled kernels go elsewhere.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
USER 10001:10001
CMD ["wdcmm", "--help"]
