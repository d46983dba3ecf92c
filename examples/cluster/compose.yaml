# Two nodes on PostgreSQL and SeaweedFS, behind nginx at http://localhost:8080. The passwords are examples.
#
#     docker compose up --build
#     docker compose exec node1 mcdata-cs token sip:alice@example.org

x-node: &node
  build: ../..
  restart: unless-stopped
  stop_grace_period: 35s
  depends_on:
    database: { condition: service_healthy }
    bucket: { condition: service_completed_successfully }
  # They share the volume only for the built-in issuer's key.
  volumes: ["key:/data"]
  environment:
    MCDATA_PUBLIC_URL: http://localhost:8080
    MCDATA_DATABASE_URL: postgres://mcdata:example@database/mcdata
    MCDATA_STORAGE__URL: s3://mcdata
    MCDATA_STORAGE__OPTIONS__ENDPOINT: http://store:8333
    MCDATA_STORAGE__OPTIONS__ALLOW_HTTP: "true"
    MCDATA_STORAGE__OPTIONS__ACCESS_KEY_ID: mcdata
    MCDATA_STORAGE__OPTIONS__SECRET_ACCESS_KEY: example

services:
  node1: *node
  node2: *node

  balancer:
    image: nginx:stable
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./nginx.conf:/etc/nginx/conf.d/default.conf:ro"]
    depends_on: [node1, node2]

  database:
    image: postgres:15
    environment: { POSTGRES_USER: mcdata, POSTGRES_PASSWORD: example }
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, mcdata]
      interval: 2s
      retries: 30

  store:
    image: chrislusf/seaweedfs:4.48
    command: server -dir=/data -s3 -master.telemetry=false
    environment: { AWS_ACCESS_KEY_ID: mcdata, AWS_SECRET_ACCESS_KEY: example }
    volumes: ["store:/data"]

  bucket:
    image: curlimages/curl
    depends_on: [store]
    command: >-
      -sS --retry 30 --retry-delay 1 --retry-all-errors -X PUT --aws-sigv4 aws:amz:us-east-1:s3 -u mcdata:example
      -H "x-amz-content-sha256: UNSIGNED-PAYLOAD" http://store:8333/mcdata

volumes:
  key:
  database:
  store:
