# Filmroom on PostgreSQL and S3, with each role in a container of its own. See docs/deployment.md.
# Put POSTGRES_PASSWORD and S3_SECRET, of letters and digits, into a file called .env first.

x-keys: &keys
  AWS_ACCESS_KEY_ID: filmroom
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?put S3_SECRET into .env}

x-filmroom: &filmroom
  build: .
  restart: unless-stopped
  stop_grace_period: 30s
  environment:
    <<: *keys
    PGPASSWORD: ${POSTGRES_PASSWORD:?put POSTGRES_PASSWORD into .env}
    FILMROOM_CATALOG_URL: postgresql://filmroom@postgres:5432/filmroom
    FILMROOM_STORAGE_URL: s3://archive
    FILMROOM_STORAGE_ENDPOINT: http://s3:8333
    FILMROOM_HTTP_WORKERS: "2"
    FILMROOM_DICOM_WORKERS: "2"
  depends_on:
    postgres: { condition: service_healthy }
    bucket: { condition: service_completed_successfully }

services:
  web:
    <<: *filmroom
    command: [serve, --role, web]
    ports: ["127.0.0.1:8080:8080"]

  dimse:
    <<: *filmroom
    command: [serve, --role, dimse]
    ports: ["11112:11112"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 11112))"]

  jobs:
    <<: *filmroom
    command: [serve, --role, jobs]
    healthcheck: { disable: true }

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: filmroom
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["catalog:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, filmroom]
      interval: 2s
      retries: 30

  s3:
    image: chrislusf/seaweedfs:4.48
    restart: unless-stopped
    command: [server, -s3, -dir=/data, -ip=s3, -volume.max=0, -master.telemetry=false]
    environment: *keys
    volumes: ["files:/data"]

  # SeaweedFS syncs a write only where it is told to.
  bucket:
    image: chrislusf/seaweedfs:4.48
    entrypoint: [sh, -c]
    command:
      - |
        until echo s3.bucket.list | weed shell -master=s3:9333 | grep -q archive; do
          echo 's3.bucket.create -name archive' | weed shell -master=s3:9333
          sleep 1
        done
        echo 'fs.configure -locationPrefix=/buckets/archive/ -fsync -apply' | weed shell -master=s3:9333
    depends_on: [s3]

volumes:
  catalog:
  files:
