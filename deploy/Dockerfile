# Build from the project's root: docker build -f deploy/Dockerfile -t tallywire:local .

# Any glibc image whose `python3` is 3.11 or later, with venv and pip 22.3 or later.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
WORKDIR /source
# The dependencies come first, so that a change to the code does not fetch them again.
COPY pyproject.toml ./
RUN python3 -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*p['dependencies'], *p['optional-dependencies']['postgres'], sep='\n')" > /tmp/needs \
    && python3 -m venv --without-pip /opt/tallywire \
    && python3 -m pip --python /opt/tallywire/bin/python install --no-cache-dir -r /tmp/needs
COPY . ./
RUN python3 -m pip --python /opt/tallywire/bin/python install --no-cache-dir --no-deps . \
    && install -m 644 deploy/healthcheck.py /opt/tallywire/

FROM ${BASE_IMAGE}
COPY --from=build /opt/tallywire /opt/tallywire
# A new volume takes its owner from this folder. Running the command once saves the bytecode of the
# standard modules that it uses, which a base image may lack and the user below cannot write.
RUN install -d -o 10001 -g 10001 /var/lib/tallywire && /opt/tallywire/bin/tallywire --help > /dev/null
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENV PATH=/opt/tallywire/bin:$PATH \
    TALLYWIRE_LISTEN=0.0.0.0:7420 \
    TALLYWIRE_HTTP=0.0.0.0:7421
EXPOSE 7420 7421
# Patient, as Compose gives up on a cluster if a busy machine makes one container look unhealthy.
HEALTHCHECK --interval=10s --timeout=60s --start-period=180s \
    CMD ["python3", "-I", "-S", "/opt/tallywire/healthcheck.py"]
# Process 1 ignores a signal that it has no handler for. Python handles this one from its start,
# so `docker stop` also ends a command that is still loading.
STOPSIGNAL SIGINT
ENTRYPOINT ["tallywire"]
CMD ["coordinator", "--state-dir", "/var/lib/tallywire"]
