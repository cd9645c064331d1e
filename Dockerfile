FROM python:3.13-slim AS build
COPY . /src
RUN python -m venv /opt/rowcast && /opt/rowcast/bin/pip install --no-cache-dir "/src[console,mysql,mssql,oracle]"

FROM python:3.13-slim
COPY --from=build /opt/rowcast /opt/rowcast
RUN useradd --create-home --uid 1000 rowcast
ENV PATH=/opt/rowcast/bin:$PATH
USER 1000
WORKDIR /home/rowcast
ENTRYPOINT ["rowcast"]
CMD ["run"]
