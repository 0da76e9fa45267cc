# docker build -t fpsolve .
# docker run --rm -u "$(id -u)" -v "$PWD:/data" fpsolve fpsolve density demos/crowley_martin.toml --out results
FROM debian:trixie-slim

# fpsolve needs no compiler. It and Python's headers are here for DOLFINx forms in users' own scripts.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml requirements.txt README.md /tmp/source/
COPY fpsolve /tmp/source/fpsolve
COPY demos /tmp/source/demos
RUN python3 -m venv /opt/fpsolve \
    && /opt/fpsolve/bin/pip install --no-cache-dir -c /tmp/source/requirements.txt "/tmp/source[dolfinx]" \
    && rm -rf /tmp/source

# DOLFINx and the caches need a home, which a user given by number does not have.
ENV PATH=/opt/fpsolve/bin:$PATH HOME=/tmp
WORKDIR /data
CMD ["fpsolve", "--help"]
