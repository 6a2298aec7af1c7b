ARG BASE=python:3.11-slim
FROM ${BASE}

ENV PATH=/opt/ied/bin:$PATH NUMBA_CACHE_DIR=/cache MPLCONFIGDIR=/tmp/matplotlib PYTHONUNBUFFERED=1

# To build with no network, put the dependencies' wheels in wheels/.
COPY . /source
RUN python3 -m venv /opt/ied \
    && if [ -d /source/wheels ]; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/source/wheels; fi \
    && pip install --quiet --no-cache-dir /source \
    && rm -rf /source

# Compile now, so that no frame waits for it. On another model of CPU the first start compiles again, and says so.
RUN python -m ied.study.warm_up && rm -rf /tmp/matplotlib

WORKDIR /data
CMD ["ied", "--help"]
