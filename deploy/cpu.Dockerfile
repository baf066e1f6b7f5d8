# The serving install, without PyTorch or a compiler. From the root of a checkout:
#   docker build -f deploy/cpu.Dockerfile -t vipfast .
#   docker run -p 127.0.0.1:8000:8000 -v "$PWD/models:/models:ro" \
#     -v "$HOME/.vipfast:/secrets:ro" --group-add "$(id -g)" vipfast
# docs/deploying.md makes the token in ~/.vipfast.
FROM python:3.11-bookworm AS build
COPY . /source
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels /source

FROM python:3.11-slim-bookworm
COPY deploy/serving.txt /wheels/
COPY --from=build /wheels /wheels
RUN pip install --no-cache-dir --no-deps -r /wheels/serving.txt /wheels/vipfast-*.whl \
    && vipfast doctor
USER 10001:10001
EXPOSE 8000
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/v2/health/ready')"]
ENTRYPOINT ["vipfast", "serve", "--host", "0.0.0.0"]
CMD ["/models/model.vip", "--token-file", "/secrets/token"]
