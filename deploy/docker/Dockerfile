# From the repository's root: docker build -f deploy/docker/Dockerfile -t quadpeer:0.4.0 .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY quadpeer quadpeer
RUN python -m venv /opt/quadpeer && /opt/quadpeer/bin/pip install --no-cache-dir .

FROM python:3.11-slim
COPY --from=build /opt/quadpeer /opt/quadpeer
# A new volume takes the owner of the folder that it covers.
RUN install -d -o 10001 -g 10001 -m 0700 /var/lib/quadpeer
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 7420/udp 7420/tcp 8420/tcp
# No QUADPEER_ variable is set here: it would win over a mounted config file.
ENV PATH=/opt/quadpeer/bin:$PATH
ENTRYPOINT ["quadpeer"]
CMD ["--help"]
