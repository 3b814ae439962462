# From the repository's root: docker build -f deploy/Dockerfile -t doorward:0.2.0 .

FROM rust:1-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock askama.toml build.rs ./
COPY proto proto
COPY src src
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked && install -D target/release/doorward /image/usr/local/bin/doorward

# All else that the image holds: the libraries that the binary links, and the CAs that it trusts.
RUN ldd /image/usr/local/bin/doorward | grep -o '/[^ ]*' | xargs -I{} install -D {} /image{} \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
    && echo 'hosts: files dns' > /image/etc/nsswitch.conf \
    && install -d /image/etc/doorward \
    && install -d -o 65532 -g 65532 -m 700 /image/var/lib/doorward

FROM scratch
COPY --from=build /image /
USER 65532:65532
# A config.toml mounted here is found with no flag.
WORKDIR /etc/doorward
ENV PATH=/usr/local/bin DOORWARD_LISTEN=0.0.0.0:8080 DOORWARD_DATA_DIR=/var/lib/doorward
EXPOSE 8080
ENTRYPOINT ["doorward"]
