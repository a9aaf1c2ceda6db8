# JupyterLab with hdsa_dolfinx, and its demos as notebooks. From the top of the checkout:
#
#   docker build -f containers/Dockerfile -t hdsa .
#   docker run --init --rm -p 127.0.0.1:8888:8888 hdsa
FROM dolfinx/lab:v0.11.0

COPY . /opt/hdsa-dolfinx
RUN sh /opt/hdsa-dolfinx/containers/install.sh /root/demos

ENV OMP_NUM_THREADS=1
# The base image's entry point starts JupyterLab here. The explorer needs no port but Jupyter's.
WORKDIR /root/demos
