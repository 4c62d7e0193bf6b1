# PARTITA_API_KEY=some-long-secret docker compose up
services:
  partita:
    build: .
    init: true
    restart: unless-stopped
    environment:
      PARTITA_API_KEY: ${PARTITA_API_KEY:?set PARTITA_API_KEY to the key that clients must send}
      PARTITA_CPUS: ${PARTITA_CPUS:-}
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - data:/data
    # Ray's object store lives in shared memory, of which Docker gives only 64 MB by default.
    shm_size: 4gb
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8000/readyz", timeout=5)
      interval: 15s
      start_period: 30s

volumes:
  data:
