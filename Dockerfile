FROM python:3.13-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY app app
COPY bridge bridge
COPY migrations migrations
RUN python -m venv /opt/filmroom \
    && /opt/filmroom/bin/pip install --no-cache-dir --constraint constraints.txt '.[postgres,s3]'

FROM python:3.13-slim
# For names on films. FriBiDi lets Pillow write Arabic, Hebrew and the scripts of India.
ARG FONTS="fonts-dejavu-core fonts-noto-core fonts-noto-cjk"
RUN apt-get update \
    && apt-get install -y --no-install-recommends libfribidi0 $FONTS \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --system --uid 10001 filmroom && install -d -o filmroom -m 700 /data
COPY --from=build /opt/filmroom /opt/filmroom
ENV PATH=/opt/filmroom/bin:$PATH FILMROOM_DATA=/data FILMROOM_HOST=0.0.0.0
USER filmroom
WORKDIR /data
VOLUME /data
EXPOSE 8080 11112
HEALTHCHECK --interval=30s --timeout=5s --start-period=15s CMD ["python", "-c", \
    "import os, urllib.request as web; web.urlopen(f'http://127.0.0.1:{os.getenv(\"FILMROOM_HTTP_PORT\", 8080)}/health')"]
ENTRYPOINT ["filmroom"]
CMD ["serve"]
