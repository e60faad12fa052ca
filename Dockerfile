FROM python:3.11-slim AS build
RUN pip install --no-cache-dir uv
ENV UV_PROJECT_ENVIRONMENT=/opt/gridlace UV_COMPILE_BYTECODE=1 UV_PYTHON_DOWNLOADS=never
WORKDIR /src
COPY pyproject.toml uv.lock ./
RUN uv sync --frozen --no-dev --all-extras --no-install-project
COPY README.md ./
COPY app ./app
COPY migrations ./migrations
RUN uv sync --frozen --no-dev --all-extras --no-editable

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home gridlace && install -d -o gridlace -m 700 /data
COPY --from=build /opt/gridlace /opt/gridlace
ENV PATH=/opt/gridlace/bin:$PATH \
    GRIDLACE_DATA_DIR=/data \
    NUMBA_CACHE_DIR=/home/gridlace/kernels
USER 10001
WORKDIR /home/gridlace
# Compiled now, so that a new worker on the same kind of processor starts in seconds.
RUN python -c "from gridlace.worker.process import warm_up; warm_up()"
# The embedded Postgres and the first key, where there is no GRIDLACE_DATABASE_URL.
VOLUME /data
EXPOSE 8000
ENTRYPOINT ["gridlace"]
CMD ["serve", "--host", "0.0.0.0"]
