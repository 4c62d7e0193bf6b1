FROM python:3.12-slim

COPY LICENSE README.md pyproject.toml requirements.lock /source/
COPY client /source/client
COPY api /source/api
COPY service /source/service
COPY actors /source/actors
COPY solvers /source/solvers
COPY problems /source/problems
COPY examples /source/examples

# Only the runtime libraries, at their locked versions. A local folder cannot be hash-checked.
RUN sed -n '/^[a-z]/s/ \\$//p' /source/requirements.lock > /source/constraints.txt \
    && pip install --no-cache-dir --constraint /source/constraints.txt /source \
    && rm -r /source \
    && useradd --create-home --uid 1000 partita \
    && install -d -o partita /data

USER partita
WORKDIR /home/partita
ENV PARTITA_DATA_DIR=/data
EXPOSE 8000
CMD ["partita", "serve", "--host", "0.0.0.0"]
