FROM python:3.11-slim AS build
WORKDIR /source
RUN python -m venv /opt/ordertwin
COPY pyproject.toml constraints.txt README.md ./
COPY app app
COPY migrations migrations
COPY workers workers
RUN /opt/ordertwin/bin/pip install --no-cache-dir --constraint constraints.txt '.[files,mysql]'

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home ordertwin \
    && install -d -o ordertwin -g ordertwin /var/cache/ordertwin /var/lib/ordertwin
COPY --from=build /opt/ordertwin /opt/ordertwin
ENV PATH=/opt/ordertwin/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/ordertwin \
    ORDERTWIN_DATA_DIR=/var/lib/ordertwin \
    ORDERTWIN_LOG_LEVEL=INFO
# Compiled code is kept by processor, so an image for any machine is compiled for none in particular.
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU
USER 10001
WORKDIR /home/ordertwin
RUN python -m workers.precompile
EXPOSE 8000
ENTRYPOINT ["ordertwin"]
CMD ["serve", "--host", "0.0.0.0"]
