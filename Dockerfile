ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUN_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY benches/baseline.rs benches/
COPY migrations migrations
COPY src src
RUN cargo build --release --locked

FROM ${RUN_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/mcdata-cs /usr/local/bin/
RUN install -d -o 10001 -g 10001 -m 700 /data
USER 10001:10001
WORKDIR /data
VOLUME /data
# File URLs are made from MCDATA_PUBLIC_URL: set it to the address that clients use.
ENV MCDATA_LISTEN=0.0.0.0:8080 MCDATA_PUBLIC_URL=http://localhost:8080 MCDATA_DATA_DIR=/data
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=6s --start-period=10s CMD ["mcdata-cs", "health"]
ENTRYPOINT ["mcdata-cs"]
CMD ["serve"]
