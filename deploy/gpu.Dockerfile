# The full install with the GPU backend. It needs driver 580 or later. From the root of a checkout:
#   docker build -f deploy/gpu.Dockerfile -t vipfast-gpu .
#   docker run --gpus all -p 127.0.0.1:8000:8000 -v "$PWD/models:/models:ro" \
#     -v "$HOME/.vipfast:/secrets:ro" --group-add "$(id -g)" vipfast-gpu
# docs/deploying.md makes the token in ~/.vipfast.
# Ubuntu removes old versions of its packages, so they cannot be pinned.
# hadolint global ignore=DL3008
FROM nvidia/cuda:13.0.1-devel-ubuntu24.04 AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY . /source
RUN python3 -m venv /opt/vipfast \
    && /opt/vipfast/bin/pip install --no-cache-dir -Ccmake.define.VIPFAST_CUDA=ON \
        '/source[gpu,serve]' torch==2.13.0

FROM nvidia/cuda:13.0.1-base-ubuntu24.04
# Triton compiles its launcher on first use.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev python3-dev \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 vipfast
COPY --from=build /opt/vipfast /opt/vipfast
ENV PATH=/opt/vipfast/bin:$PATH
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --start-period=5m CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/v2/health/ready')"]
ENTRYPOINT ["vipfast", "serve", "--host", "0.0.0.0", "--backend", "triton"]
CMD ["/models/model.vip", "--token-file", "/secrets/token"]
