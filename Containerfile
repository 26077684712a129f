# The image for `paxlab export`, and for a lab on macOS or Windows: podman build -t paxlab .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
COPY --from=build /installed/bin/paxlab /usr/local/bin/paxlab
ENTRYPOINT ["paxlab"]
CMD ["--help"]
