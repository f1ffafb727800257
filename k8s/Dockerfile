# From the repository's root: docker build --file k8s/Dockerfile --tag REGISTRY/hch:0.4.0 .
ARG BASE=python:3.11.14-slim-bookworm
FROM ${BASE} AS base

FROM base AS build
COPY . /source
RUN python -m venv /opt/hch \
 && PIP_CONSTRAINT=/source/constraints.txt /opt/hch/bin/pip install --no-cache-dir "/source[s3]"
RUN NUMBA_CACHE_DIR=/opt/hch/kernels /opt/hch/bin/python -P -m hch_pipeline.precompiling \
 && chmod -R a+rX /opt/hch

FROM base
RUN useradd --uid 10001 --user-group --no-create-home hch
COPY --from=build /opt/hch /opt/hch
ENV PATH=/opt/hch/bin:$PATH
ENV HCH_KERNELS=/opt/hch/kernels
# The pods can write only in /tmp, and in /data where a volume is mounted.
ENV HOME=/tmp
ENV NUMBA_CACHE_DIR=/tmp/numba
ENV PREFECT_HOME=/tmp/prefect
ENV PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
CMD ["hch", "--help"]
