# The server, and a virtual scanner that runs one closed-loop series against it:
#   docker compose -f docker/compose.yaml up --build
# The live page is then on http://127.0.0.1:9080/.
services:
  ksteer:
    image: ksteer
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [serve, --save-raw, /data/raw]
    ports: ["127.0.0.1:9002:9002", "127.0.0.1:9080:9080"]
    volumes: ["data:/data", "cache:/var/cache/ksteer"]
    init: true
    restart: unless-stopped
    stop_grace_period: 10m

  scanner:
    image: ksteer
    pull_policy: never
    # Sharing the server's network keeps the feedback link on loopback, where it needs no keys.
    network_mode: service:ksteer
    command: [scan, --frames, "20", --uptake, "0.5", -o, /data/scan.h5, --force]
    volumes: ["data:/data"]
    healthcheck: {disable: true}
    depends_on:
      ksteer: {condition: service_healthy}

volumes:
  data:
  cache:
