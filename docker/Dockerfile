# From the repository's root:
#   docker build -f docker/Dockerfile -t dolfinx-cre .
#   docker run --init --rm -p 127.0.0.1:8888:8888 dolfinx-cre
#   docker run --init --rm --shm-size=1g dolfinx-cre mpirun -n 2 python3 demos/plate_with_hole.py
FROM ghcr.io/fenics/dolfinx/lab:v0.11.0

WORKDIR /opt/dolfinx-cre
COPY . .
RUN PIP_NO_CACHE_DIR=1 bash scripts/setup.sh demos && rm -rf /var/lib/apt/lists/*
# For the processor that builds the image. Another kind compiles again on its first call.
RUN bash scripts/in-environment.sh python3 -m dolfinx_cre compile

ENV PYVISTA_OFF_SCREEN=true
EXPOSE 8888
ENTRYPOINT ["bash", "docker/start.sh"]
