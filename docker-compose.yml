# Set PARTITA_API_KEY and RAY_AUTH_TOKEN to two long secrets, then:
#   docker compose up --scale worker=4
x-node: &node
  build: .
  image: partita
  init: true
  restart: unless-stopped
  # Ray's object store lives in shared memory, of which Docker gives only 64 MB by default.
  shm_size: 4gb
  stop_grace_period: 15s

x-token: &token
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN to a secret for the cluster's nodes}

x-node-health: &node-health
  test: ["CMD-SHELL", "ls $${TMPDIR:-/tmp}/partita-*/r/session_latest/sockets/raylet"]
  interval: 10s
  start_period: 30s

services:
  head:
    <<: *node
    command: ["partita", "node", "--head", "--host", "head", "--cpus", "0"]
    environment: *token
    healthcheck: *node-health

  worker:
    <<: *node
    command: ["partita", "node", "--join", "head:6379", "--cpus", "${WORKER_CPUS:-2}"]
    environment: *token
    healthcheck: *node-health
    depends_on:
      head:
        condition: service_healthy

  api:
    <<: *node
    command: ["partita", "serve", "--host", "0.0.0.0", "--ray-address", "head:6379"]
    environment:
      <<: *token
      PARTITA_API_KEY: ${PARTITA_API_KEY:?set PARTITA_API_KEY to the key that clients must send}
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - data:/data
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8000/readyz", timeout=5)
      interval: 10s
      start_period: 60s
    depends_on:
      head:
        condition: service_healthy

volumes:
  data:
