# From the repository's root: docker build -f docker/Dockerfile -t ksteer .
# The image holds FFTW, so it is distributed under the GPL.
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS python
RUN apt-get update \
 && apt-get install -y --no-install-recommends python3 libgomp1 \
 && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

FROM python AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv
COPY pyproject.toml README.md LICENSE /source/
COPY gadgets /source/gadgets
COPY sequences /source/sequences
COPY server /source/server
# numba's cache goes by each source file's exact time, of which image layers keep only whole seconds.
RUN python3 -m venv /opt/ksteer \
 && /opt/ksteer/bin/pip install --no-cache-dir --no-compile /source \
 && /opt/ksteer/bin/pip uninstall -y pip setuptools \
 && find /opt/ksteer/lib/*/site-packages/*/* -type d -name tests -prune -exec rm -rf {} + \
 && find /opt/ksteer -name '*.py' -exec touch -d 2000-01-01 {} + \
 && /opt/ksteer/bin/python -m compileall -q /opt/ksteer/lib

FROM python
COPY --from=build /opt/ksteer /opt/ksteer
RUN useradd --uid 10001 --create-home ksteer && install -d -o ksteer /data /var/cache/ksteer
ENV PATH=/opt/ksteer/bin:$PATH \
    KSTEER_CACHE_DIR=/var/cache/ksteer \
    NUMBA_CACHE_DIR=/var/cache/ksteer/numba \
    MPLCONFIGDIR=/var/cache/ksteer/matplotlib \
    KSTEER_HOST=0.0.0.0 \
    KSTEER_HTTP_HOST=0.0.0.0 \
    KSTEER_HTTP_PORT=9080
USER 10001
WORKDIR /data
RUN python -m ksteer_server.warm_up
EXPOSE 9002 9080
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python", "-m", "ksteer_server.monitor.health"]
# docker/openrecon.json without white space, in base64: jq -cj . docker/openrecon.json | base64 -w0
LABEL com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0="eyJnZW5lcmFsIjp7Im5hbWUiOnsiZW4iOiJrc3RlZXIifSwiaW5mb3JtYXRpb24iOnsiZW4iOiJSZWNvbnN0cnVjdGlvbiBvZiB1bmRlcnNhbXBsZWQgQ2FydGVzaWFuLCByYWRpYWwgYW5kIHNwaXJhbCBzY2Fucy4ifSwidmVyc2lvbiI6IjAuMS4wIiwidmVuZG9yIjoia3N0ZWVyIiwiaWQiOiJrc3RlZXIiLCJyZWd1bGF0b3J5X2luZm9ybWF0aW9uIjp7ImRldmljZV90cmFkZV9uYW1lIjoia3N0ZWVyIiwicHJvZHVjdGlvbl9pZGVudGlmaWVyIjoiMC4xLjAiLCJtYW51ZmFjdHVyZXJfYWRkcmVzcyI6Im5vbmUiLCJtYWRlX2luIjoibm9uZSIsIm1hbnVmYWN0dXJlX2RhdGUiOiJub25lIiwibWF0ZXJpYWxfbnVtYmVyIjoibm9uZSIsImd0aW4iOiJub25lIiwidWRpIjoibm9uZSIsInNhZmV0eV9hZHZpY2VzIjoiUmVzZWFyY2ggdXNlIG9ubHkuIE5vdCBhIG1lZGljYWwgZGV2aWNlLiIsInNwZWNpYWxfb3BlcmF0aW5nX2luc3RydWN0aW9ucyI6Im5vbmUiLCJhZGRpdGlvbmFsX3JlbGV2YW50X2luZm9ybWF0aW9uIjoibm9uZSJ9fSwicmVjb25zdHJ1Y3Rpb24iOnsidHJhbnNmZXJfcHJvdG9jb2wiOnsicHJvdG9jb2wiOiJJU01STVJEIiwidmVyc2lvbiI6IjEuNC4xIn0sInBvcnQiOjkwMDIsImVtaXR0ZXIiOiJyYXciLCJpbmplY3RvciI6ImltYWdlIiwiY2FuX3VzZV9ncHUiOmZhbHNlLCJtaW5fcmVxdWlyZWRfbWVtb3J5Ijo0MDk2LCJtaW5fY291bnRfcmVxdWlyZWRfY3B1X2NvcmVzIjoyLCJjb250ZW50X3F1YWxpZmljYXRpb25fdHlwZSI6IlJFU0VBUkNIIn0sInBhcmFtZXRlcnMiOlt7ImlkIjoiY29uZmlnIiwibGFiZWwiOnsiZW4iOiJNZXRob2QifSwidHlwZSI6ImNob2ljZSIsImRlZmF1bHQiOiJkZWZhdWx0IiwidmFsdWVzIjpbeyJpZCI6ImRlZmF1bHQiLCJuYW1lIjp7ImVuIjoiQXV0b21hdGljIn19LHsiaWQiOiJkaXJlY3QiLCJuYW1lIjp7ImVuIjoiRGlyZWN0In19LHsiaWQiOiJwb2NzIiwibmFtZSI6eyJlbiI6IlBPQ1MifX0seyJpZCI6ImZvY3VzcyIsIm5hbWUiOnsiZW4iOiJGT0NVU1MifX0seyJpZCI6ImtleWhvbGUiLCJuYW1lIjp7ImVuIjoiS2V5aG9sZSJ9fSx7ImlkIjoibGZncCIsIm5hbWUiOnsiZW4iOiJMb2NhbCBmaWVsZCJ9fSx7ImlkIjoic3RjciIsIm5hbWUiOnsiZW4iOiJTVENSIn19XX0seyJpZCI6InBpeGVscyIsImxhYmVsIjp7ImVuIjoiUGl4ZWxzIn0sInR5cGUiOiJjaG9pY2UiLCJkZWZhdWx0IjoiaW50MTYiLCJ2YWx1ZXMiOlt7ImlkIjoiaW50MTYiLCJuYW1lIjp7ImVuIjoiMTYtYml0In19XX0seyJpZCI6ImZsaXAiLCJsYWJlbCI6eyJlbiI6IkZsaXAifSwidHlwZSI6ImNob2ljZSIsImRlZmF1bHQiOiJhdXRvIiwidmFsdWVzIjpbeyJpZCI6ImF1dG8iLCJuYW1lIjp7ImVuIjoiQXMgdGhlIGNvbnNvbGUifX0seyJpZCI6Inh5IiwibmFtZSI6eyJlbiI6IkJvdGggYXhlcyJ9fSx7ImlkIjoibm9uZSIsIm5hbWUiOnsiZW4iOiJOb25lIn19XX1dfQ=="
ENTRYPOINT ["ksteer"]
CMD ["serve"]
