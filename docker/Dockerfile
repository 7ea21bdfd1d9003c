# From the top of the repository:
#   docker build -t femconvex -f docker/Dockerfile .
#   docker run --rm --init --shm-size 512m --user "$(id -u):$(id -g)" -v "$PWD:/data" femconvex \
#       mpirun -n 2 femconvex invert scan.npz -o result
ARG BASE=debian:trixie-slim
ARG MICROMAMBA=mambaorg/micromamba:2
# An image of that stage may stand in for it.
ARG DEPENDENCIES=dependencies

FROM ${MICROMAMBA} AS micromamba

FROM ${BASE} AS dependencies
# Mesa, for pictures with no display. All else is conda-forge's, the compiler of the forms included.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates libegl1 libgl1 libgl1-mesa-dri libopengl0 \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/venv/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
COPY --from=micromamba /bin/micromamba /usr/local/bin/
COPY conda-packages.txt /opt/femconvex/
COPY scripts/conda-env.sh /opt/femconvex/scripts/
# The secret is optional: the certificates of a proxy, which stay out of the image.
RUN --mount=type=secret,id=certificates \
    if [ -s /run/secrets/certificates ]; then export MAMBA_SSL_VERIFY=/run/secrets/certificates; fi \
    && MAMBA_ROOT_PREFIX=/tmp/mamba sh /opt/femconvex/scripts/conda-env.sh /opt/venv \
    && rm -rf /tmp/mamba /root/.cache

FROM ${DEPENDENCIES}
COPY . /opt/femconvex/
# Any user may run the image, so none of this depends on a home folder.
ENV HOME=/tmp XDG_CACHE_HOME=/opt/cache MPLCONFIGDIR=/opt/cache/matplotlib \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 UCX_TLS=self,sm,tcp
RUN pip install --no-cache-dir --no-index --no-build-isolation "/opt/femconvex[own-fenicsx,formats,gmsh]" \
    && rm -rf /opt/femconvex/build /opt/femconvex/*.egg-info \
    && sh /opt/femconvex/docker/compile-forms.sh \
    && chmod -R a+rwX /opt/cache && chmod -R a+rX /opt/femconvex \
    && useradd --uid 1000 --no-create-home --home-dir /tmp femconvex \
    && install --directory --owner femconvex /data
USER femconvex
WORKDIR /data
CMD ["femconvex", "--help"]
