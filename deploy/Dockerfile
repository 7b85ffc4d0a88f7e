# One image for the scheduler, the workers and the job. From the top of the checkout:
#
#   docker build -f deploy/Dockerfile -t wdcmm-dask:local .

FROM python:3.11-slim AS base
# The kernels are compiled for a level of CPU, and not for the machine that builds the image.
# x86-64-v3 has AVX2. For Arm, or an older CPU, add --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES=""

FROM base AS build
WORKDIR /src
COPY pyproject.toml README.md deploy/precompile.py ./
COPY wdcmm_dask wdcmm_dask
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir ".[delta,s3]" \
    && /opt/venv/bin/python -P precompile.py

FROM base
# Compose mounts a volume on /keys, in which the user that it is given makes the cluster's key.
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home wdcmm \
    && install -d -o wdcmm -g wdcmm /data \
    && install -d -m 777 /keys
COPY --from=build /opt/venv /opt/venv
WORKDIR /app
COPY jobs/*.toml jobs/sample_graph.py jobs/
COPY deploy/kubernetes/submit.py deploy/kubernetes/
# The package's folder is read-only to this user, so any further kernels go elsewhere.
# Huge pages make a worker's scattered reads quicker.
ENV PATH=/opt/venv/bin:$PATH \
    GLIBC_TUNABLES=glibc.malloc.hugetlb=1 \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
USER 10001:10001
CMD ["wdcmm", "--help"]
