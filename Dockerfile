FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN make static PROFILE=dist CACHE=/cache && cp /cache/target/dist/ebb /ebb

# `make image-archive` makes the same image without Docker, and release/check-image compares the two.
FROM scratch
COPY --from=build /ebb /ebb
USER 65532:65532
ENTRYPOINT ["/ebb"]
