# From the top of the checkout: docker build -f deploy/Dockerfile -t faintwatch:0.1.0 .
# The first image has the C compiler for the kernels, which the second does not need.
FROM python:3.11.13-bookworm AS build
WORKDIR /src
COPY pyproject.toml hatch_build.py README.md LICENSE ./
COPY service service
COPY clients/faintwatch_client clients/faintwatch_client
RUN python -m venv --without-pip /opt/faintwatch \
    && pip --python /opt/faintwatch/bin/python install --no-cache-dir .

FROM python:3.11.13-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin faintwatch \
    && install -d -o faintwatch -g faintwatch /var/lib/faintwatch
COPY --from=build /opt/faintwatch /opt/faintwatch
ENV PATH=/opt/faintwatch/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
EXPOSE 7741 7742 7743 9741
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:9741', timeout=4); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["faintwatch"]
# As it stands this refuses to start: give it keys, or FAINTWATCH_INSECURE=1 on a private network.
CMD ["serve", "--state", "/var/lib/faintwatch", "--http", "0.0.0.0:9741", \
     "--frames", "tcp://0.0.0.0:7741", "--events", "tcp://0.0.0.0:7742", "--control", "tcp://0.0.0.0:7743"]
