# From the repository's root: docker build -f infra/Dockerfile -t timbreworks .
# torch's wheels bring their own CUDA libraries, and the container runtime brings the driver.
FROM python:3.11-slim-bookworm AS build
# The only builds with V100 kernels.
ARG TORCH_INDEX_URL=https://download.pytorch.org/whl/cu126
COPY . /source
RUN PIP_NO_CACHE_DIR=1 bash /source/infra/build-image.sh /opt/timbreworks

FROM python:3.11-slim-bookworm
# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home timbreworks \
    && echo 'PATH=/opt/timbreworks/bin:$PATH' > /etc/profile.d/timbreworks.sh
COPY --from=build /opt/timbreworks /opt/timbreworks
ENV PATH=/opt/timbreworks/bin:$PATH NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /home/timbreworks
CMD ["timbreworks", "doctor"]
